// Runs KERNEL_NAME on the host: blocks, and the threads of each, in shuffled order. With BARRIERS
// every thread is a coroutine, and __syncthreads yields to the next.
#ifdef BARRIERS
#include <stdlib.h>
#include <ucontext.h>
#endif

namespace standin {

using Count = unsigned long long;

template <int... I>
struct Indices {};
template <int N, int... I>
struct Upto : Upto<N - 1, N - 1, I...> {};
template <int... I>
struct Upto<0, I...> : Indices<I...> {};

template <class... A, int... I>
void apply(void (*kernel)(A...), void** arguments, Indices<I...>) {
  kernel(*static_cast<A*>(arguments[I])...);
}

template <class... A>
void call(void (*kernel)(A...), void** arguments) {
  apply(kernel, arguments, Upto<sizeof...(A)>());
}

template <class... A>
Count size_of(void (*)(A...), int k) {
  const Count sizes[] = {sizeof(A)...};
  return sizes[k];
}

// A permutation of [0, n): the factors are primes larger than any launch.
inline Count shuffled(Count k, Count n, Count seed) {
  const Count factor = seed % 2 ? 2654435761ull : 3266489917ull;
  return (k * (factor % n) + seed * 7919) % n;
}

inline Dim3 place(Count k, Dim3 size) {
  return {unsigned(k % size.x), unsigned(k / size.x % size.y), unsigned(k / size.x / size.y)};
}

#ifdef BARRIERS
static thread_local ucontext_t scheduler, *running;
static thread_local void** given;
static thread_local bool returned;

// False if some threads left while others waited at a barrier.
inline bool run_block(Count threads, Count seed, void** arguments) {
  constexpr Count stack = 1 << 16;
  auto* contexts = static_cast<ucontext_t*>(calloc(threads, sizeof(ucontext_t) + stack));
  given = arguments;
  for (Count k = 0; k < threads; ++k) {
    getcontext(contexts + k);
    contexts[k].uc_stack.ss_sp = reinterpret_cast<char*>(contexts + threads) + k * stack;
    contexts[k].uc_stack.ss_size = stack;
    contexts[k].uc_link = &scheduler;
    makecontext(contexts + k, [] { call(KERNEL_NAME, given), returned = true; }, 0);
  }
  Count finished = 0;
  for (; finished == 0; ++seed)
    for (Count k = 0; k < threads; ++k) {
      const Count thread = shuffled(k, threads, seed);
      threadIdx = place(thread, blockDim), running = contexts + thread, returned = false;
      swapcontext(&scheduler, running);
      finished += returned;
    }
  free(contexts);
  return finished == threads;
}
#else
inline bool run_block(Count threads, Count seed, void** arguments) {
  for (Count k = 0; k < threads; ++k) {
    threadIdx = place(shuffled(k, threads, seed), blockDim);
    call(KERNEL_NAME, arguments);
  }
  return true;
}
#endif

}  // namespace standin

#ifdef BARRIERS
static void __syncthreads() { swapcontext(standin::running, &standin::scheduler); }
#endif

extern "C" int standin_size(int k) { return int(standin::size_of(KERNEL_NAME, k)); }

extern "C" int standin_launch(const Dim3* shape, unsigned seed, void** arguments) {
  gridDim = shape[0], blockDim = shape[1];
  const standin::Count blocks = standin::Count(gridDim.x) * gridDim.y * gridDim.z;
  for (standin::Count k = 0; k < blocks; ++k) {
    blockIdx = standin::place(standin::shuffled(k, blocks, seed), gridDim);
    if (!standin::run_block(blockDim.x * blockDim.y * blockDim.z, seed + k, arguments)) return 1;
  }
  return 0;
}
