// What lets one kernel source serve NVRTC and a host compiler.
//
// A launch covers rows x columns. A kernel receives a Run: adjacent columns of one row, a single
// one in a CUDA thread and up to Width on the CPU, where EACH is a SIMD loop over them. A launch
// may have phases: within a row, every column ends one phase before any starts the next.
// Rows must not depend on each other in any phase.
//
// A kernel's Width is as large as its local arrays allow within the level-1 cache. In comments, A'
// is the transpose of A, and "Rows are a x b" means that the row is a * (the number of b) + b.
#pragma once

#ifdef __CUDACC__
#define DEVICE __device__ __forceinline__
#define EACH(i, count) for (int i = 0; i < (count); ++i)
// UNROLL goes before a loop of constant length, to keep its arrays in registers, and ROLLED before
// one whose unrolling would only grow the code.
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#define DEVICE inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("omp simd") for (int i = 0; i < (count); ++i)
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#endif

// The launchers read these two markers. A RECORD has only Index and double fields.
#define KERNEL DEVICE void
#define RECORD struct

typedef long long Index;

template <int Width>
struct Run {
  Index row, column;
  int phase;
#ifdef __CUDACC__
  static constexpr int width = 1, count = 1;
#else
  static constexpr int width = Width;
  int count;
#endif
};

// The length of a local array with an element for each column of the kernel's run.
#define WIDTH decltype(run)::width

template <class T>
DEVICE T lesser(T a, T b) {
  return b < a ? b : a;
}

template <class T>
DEVICE T greater(T a, T b) {
  return b > a ? b : a;
}

template <class T>
DEVICE T magnitude(T a) {
  return a < 0 ? -a : a;
}

template <class T>
DEVICE T clamped(T a, T low, T high) {
  return greater(low, lesser(a, high));
}

template <class T>
DEVICE bool is_nan(T a) {
  return a != a;
}

// How many columns of the run lie below `limit`.
template <int Width>
DEVICE int count_below(Run<Width> run, Index limit) {
  return int(greater<Index>(0, lesser<Index>(run.count, limit - run.column)));
}

DEVICE double not_a_number() { return nan(""); }

// Several work items may raise the same flag.
DEVICE void raise_flag(bool* flag) {
#ifdef __CUDACC__
  *flag = true;
#else
  __atomic_store_n(flag, true, __ATOMIC_RELAXED);
#endif
}
