// Element-wise steps on flat arrays, for programs that may not allocate.
#pragma once
#include "layout.h"

template <class T>
KERNEL clear(Run<8192> run, T* x) {
  EACH(i, run.count) x[run.column + i] = 0;
}

// y = keep * y + factor * x; with keep = 0, y need not hold numbers.
template <class S, class T>
KERNEL combine(Run<8192> run, double factor, const S* x, double keep, T* y) {
  const Index at = run.column;
  if (keep == 0) {
    EACH(i, run.count) y[at + i] = T(factor * x[at + i]);
  } else {
    EACH(i, run.count) y[at + i] = T(keep * y[at + i] + factor * x[at + i]);
  }
}

// Copies a grid vector to or from dense[channel][node]. Rows are lines x channels.
KERNEL pack_vector(Run<1024> run, Layout grid, double* vector, double* dense, Index unpack) {
  const Index line = run.row / grid.channels, channel = run.row % grid.channels;
  double* padded = vector + vector_at(grid, line, channel) + run.column;
  double* plain = dense + (channel * grid.size[0] * grid.size[1] + line) * grid.size[2] + run.column;
  if (unpack) {
    EACH(i, run.count) padded[i] = plain[i];
  } else {
    EACH(i, run.count) plain[i] = padded[i];
  }
}

// Raises flags[0] if x has an infinity, and flags[1] if it has a NaN.
template <class T>
KERNEL find_non_finite(Run<8192> run, const T* x, bool* flags) {
  const T largest = sizeof(T) == 4 ? T(3.4028234663852886e38) : T(1.7976931348623157e308);
  int infinite = 0, missing = 0;
  for (int i = 0; i < run.count; ++i)
    infinite |= fabs(x[run.column + i]) > largest, missing |= x[run.column + i] != x[run.column + i];
  if (infinite) raise_flag(flags);
  if (missing) raise_flag(flags + 1);
}
