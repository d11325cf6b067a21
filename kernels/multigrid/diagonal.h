// Products with a diagonal matrix: Chebyshev's steps on levels that have no stencil, and springs.
#pragma once
#include "core/common.h"

// y += factor * diagonal * x.
//   diagonal:  a vector of one channel
//   from_zero: y counts as zero, whatever it holds
// Rows are lines x channels; columns span the pitch.
template <class T>
KERNEL diagonal_product(Run<2048> run, Index pitch, Index channels, const T* diagonal, const T* x,
                        double factor, Index from_zero, T* y) {
  const T* scale = diagonal + run.row / channels * pitch + run.column;
  const Index at = run.row * pitch + run.column;
  if (from_zero) {
    EACH(i, run.count) y[at + i] = T(factor) * scale[i] * x[at + i];
  } else {
    EACH(i, run.count) y[at + i] += T(factor) * scale[i] * x[at + i];
  }
}
