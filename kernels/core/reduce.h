// Sums in a fixed order, so that they do not depend on the device or the number of threads.
#pragma once
#include "core/common.h"

// sums[row][lane] = parts[row][lane] + parts[row][lane + lanes] + ..., along rows of that `length`.
// Columns are lanes.
KERNEL sum_strided(Run<256> run, const double* parts, Index length, Index lanes, double* sums) {
  double sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index at = run.column; at < length; at += lanes) {
    const double* part = parts + run.row * length + at;
    const int count = int(lesser<Index>(run.count, length - at));
    EACH(i, count) sum[i] += part[i];
  }
  EACH(i, run.count) sums[run.row * lanes + run.column + i] = sum[i];
}
