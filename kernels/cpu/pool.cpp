// A small thread pool. OpenMP's spinning barriers collapse when another process takes a core, and
// libgomp hangs after fork. Here helpers spin briefly and then sleep, and the caller never waits
// for a helper that has not taken work.
#include "cpu/pool.h"

#ifndef _WIN32
#include <pthread.h>
#endif

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace {

using Clock = std::chrono::steady_clock;
// Longer than the gap between the launches of a program, and short enough to waste little.
constexpr auto spin_time = std::chrono::microseconds(100);
// About what it takes to call for help.
constexpr auto solo_time = std::chrono::microseconds(8);
constexpr auto interrupt_time = std::chrono::milliseconds(100);
// Several each, so that threads which are slowed down leave their share to the others.
constexpr int pieces_per_thread = 12;

// Subnormal numbers are very slow on x86, and CuPy flushes them on the GPU as well.
struct FlushSubnormals {
#ifdef __x86_64__
  static constexpr unsigned flush_to_zero = 0x8000;
  static constexpr unsigned denormals_are_zero = 0x40;
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | flush_to_zero | denormals_are_zero); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

template <class Ready>
bool spin_until(Ready ready) {
  for (const auto deadline = Clock::now() + spin_time; !ready();) {
    if (Clock::now() > deadline) return false;
#ifdef __x86_64__
    _mm_pause();
#endif
  }
  return true;
}

// Tasks up to `end`, which threads take a `piece` at a time.
struct Job {
  Work work;
  const void* context;
  Index end, piece;
  int helpers;
  std::atomic<Index> next;

  void drain() {
    for (Index begin; (begin = next.fetch_add(piece)) < end;)
      work(context, begin, lesser(begin + piece, end));
  }
};

class Pool {
 public:
  void run(Job& job) {
    const std::unique_lock<std::mutex> turn(owner, std::try_to_lock);
    if (!turn) return job.drain();  // another caller has the helpers
    hire(job.helpers);
    current = &job;
    ++generation;
    if (sleepers > 0) wake(posted);
    job.drain();
    current = nullptr;
    await(left, [&] { return inside == 0; });
  }

 private:
  void hire(int helpers) {
    try {
      for (; hired < helpers; ++hired) std::thread(&Pool::serve, this, hired).detach();
    } catch (const std::system_error&) {
      // At the thread limit the job still ends, on the threads that exist.
    }
  }

  void serve(int rank) {
    [[maybe_unused]] const FlushSubnormals flush;
    for (unsigned long long seen = 0;;) {
      await(posted, [&] { return generation != seen; });
      seen = generation;
      ++inside;
      Job* job = current;
      if (job && rank < job->helpers) job->drain();
      if (--inside == 0 && sleepers > 0) wake(left);
    }
  }

  template <class Ready>
  void await(std::condition_variable& signal, Ready ready) {
    if (spin_until(ready)) return;
    std::unique_lock<std::mutex> lock(sleep);
    ++sleepers;
    signal.wait(lock, ready);
    --sleepers;
  }

  void wake(std::condition_variable& signal) {
    {
      const std::lock_guard<std::mutex> lock(sleep);
    }
    signal.notify_all();
  }

  std::mutex owner;  // held by the one caller that has the helpers
  std::mutex sleep;
  std::condition_variable posted;  // there is a new job
  std::condition_variable left;    // no helper is inside the job any more
  std::atomic<Job*> current{nullptr};
  std::atomic<unsigned long long> generation{0};
  std::atomic<int> inside{0}, sleepers{0};
  int hired = 0;
};

// Never deleted: helpers outlive static destructors. A forked child has none and starts afresh.
Pool* pool = new Pool;
#ifndef _WIN32
[[maybe_unused]] const int fork_hook = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
std::atomic<int> threads{1};

}  // namespace

void share(Work work, const void* context, Index tasks, bool surely_large) {
  const int team = threads;
  if (team == 1) return work(context, 0, tasks);
  Index done = 0;
  if (!surely_large) {
    // The cost of a task is unknown, so start alone and call for help once it has taken a while.
    const auto deadline = Clock::now() + solo_time;
    do {
      const Index end = lesser(2 * done + 1, tasks);
      work(context, done, end);
      done = end;
    } while (done < tasks && Clock::now() < deadline);
  }
  if (tasks - done < 2) return work(context, done, tasks);
  const Index piece = greater<Index>(1, (tasks - done) / (pieces_per_thread * team));
  Job job{work, context, tasks, piece, team - 1, {done}};
  pool->run(job);
}

// Runs launches from `first` on, and returns early now and then so that Python can see Ctrl-C.
EXPORT Index gpurecon_run(const Launch* const* launches, Index first, Index count) {
  [[maybe_unused]] const FlushSubnormals flush;
  const auto deadline = Clock::now() + interrupt_time;
  do {
    launches[first]->entry(launches[first]);
  } while (++first < count && Clock::now() < deadline);
  return first;
}

EXPORT void gpurecon_set_threads(int count) { threads = count; }

EXPORT int gpurecon_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}
