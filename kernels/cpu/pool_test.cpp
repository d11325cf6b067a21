// Callers that share the pool at once, while its size changes. Meant to run under ThreadSanitizer.
#include "cpu/pool.h"

#include <chrono>
#include <cstdio>
#include <thread>
#include <vector>

extern "C" void gpurecon_set_threads(int count);

static bool every_task_runs_once(int caller) {
  for (int round = 0; round < 1500; ++round) {
    std::vector<int> counts(1 + round * 7 % 500);
    int* const data = counts.data();
    const Work work = [](const void* context, Index begin, Index end) {
      for (Index task = begin; task < end; ++task) ++(*static_cast<int* const*>(context))[task];
    };
    share(work, &data, Index(counts.size()), round % 3 != 0);
    for (const int count : counts)
      if (count != 1) return false;
    if (round % 100 == caller) {
      gpurecon_set_threads(2 + round / 100 % 4);
      std::this_thread::sleep_for(std::chrono::milliseconds(1));  // so that helpers fall asleep
    }
  }
  return true;
}

int main() {
  gpurecon_set_threads(4);
  bool passed[3];
  std::vector<std::thread> callers;
  for (int k = 0; k < 3; ++k)
    callers.emplace_back([&passed, k] { passed[k] = every_task_runs_once(k); });
  for (std::thread& caller : callers) caller.join();
  const bool all = passed[0] && passed[1] && passed[2];
  std::puts(all ? "thread pool: ok" : "thread pool: a task was lost or repeated");
  return !all;
}
