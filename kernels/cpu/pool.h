// The threaded loop around a kernel.
#pragma once
#include "core/common.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// The head of a packed launch; the kernel's arguments follow it in memory.
struct Launch {
  void (*entry)(const Launch*);
  Index rows, columns, phases;
};

using Work = void (*)(const void* context, Index begin, Index end);

// Calls `work` on pieces of [0, tasks), in several threads if that pays.
void share(Work work, const void* context, Index tasks, bool surely_large);

// A thread takes whole rows through all their phases, while the row is still in cache.
// Without phases it takes single runs, so that one long row spreads over the pool too.
template <class Call>
void drive(const Launch* launch) {
  using Item = typename Call::Item;
  const Work work = [](const void* context, Index begin, Index end) {
    const Call call = *static_cast<const Call*>(context);
    const Index columns = call.launch.columns;
    const Index phases = call.launch.phases;
    // A task is `span` columns of one row, which has so many `pieces`.
    const Index span = phases > 1 ? columns : Item::width;
    const Index pieces = (columns + span - 1) / span;
    Index row = begin / pieces;
    Index first = begin % pieces * span;
    for (Index task = begin; task < end; ++task) {
      const Index last = lesser(first + span, columns);
      for (int phase = 0; phase < phases; ++phase)
        for (Index column = first; column < last; column += Item::width)
          call(Item{row, column, phase, int(lesser<Index>(Item::width, last - column))});
      first = last;
      if (first == columns) {
        first = 0;
        ++row;
      }
    }
  };
  const Index pieces = launch->phases > 1 ? 1 : (launch->columns + Item::width - 1) / Item::width;
  // So many items take longer than waking a helper, whatever the kernel.
  const bool surely_large = launch->rows * launch->columns >= 1 << 16;
  share(work, launch, launch->rows * pieces, surely_large);
}
