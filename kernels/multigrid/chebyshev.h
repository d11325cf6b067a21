// Chebyshev smoothing, for levels that have no stencil.
#pragma once
#include "core/common.h"

// One step: d = keep * d + factor * inverse * r, then x += d.
//   inverse:   a vector of one channel, the inverse of a diagonal bound on the matrix
//   r:         the residual
//   from_zero: x and d count as zero, whatever they hold
// Rows are lines x channels; columns span the pitch.
template <class T>
KERNEL chebyshev_step(Run<2048> run, Index pitch, Index channels, const T* inverse, const T* r,
                      double keep, double factor, Index from_zero, T* d, T* x) {
  const T* scale = inverse + run.row / channels * pitch + run.column;
  const Index at = run.row * pitch + run.column;
  if (from_zero) {
    EACH(i, run.count) x[at + i] = d[at + i] = T(factor) * scale[i] * r[at + i];
  } else {
    EACH(i, run.count) {
      d[at + i] = T(keep) * d[at + i] + T(factor) * scale[i] * r[at + i];
      x[at + i] += d[at + i];
    }
  }
}
