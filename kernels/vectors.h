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
