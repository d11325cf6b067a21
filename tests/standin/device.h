// Enough of CUDA for a host compiler. No standard header comes before a kernel's source, because
// NVRTC has none.
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static thread_local

struct Dim3 {
  unsigned x, y, z;
};
static thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;
static void __syncthreads();

#define UNARY(name)                                                    \
  static inline float name(float x) { return __builtin_##name##f(x); } \
  static inline double name(double x) { return __builtin_##name(x); }
UNARY(sqrt);
UNARY(floor);
UNARY(ceil);
UNARY(exp);
UNARY(log);
UNARY(cos);
UNARY(sin);
UNARY(fabs);
static inline double nan(const char*) { return __builtin_nan(""); }
