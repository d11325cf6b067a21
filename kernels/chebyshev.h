#pragma once
#include "common.h"

// One step of Chebyshev smoothing: d = keep * d + factor * inverse * r, then x += d. `inverse` has
// one channel. With `fresh`, x counts as zero. Rows are lines x channels; columns span the pitch.
template <class T>
KERNEL chebyshev_step(Run<2048> run, Index pitch, Index channels, const T* inverse, const T* r,
                      double keep, double factor, Index fresh, T* d, T* x) {
  const T* scale = inverse + run.row / channels * pitch + run.column;
  const Index at = run.row * pitch + run.column;
  if (fresh) {
    EACH(i, run.count) x[at + i] = d[at + i] = T(factor) * scale[i] * r[at + i];
  } else {
    EACH(i, run.count) x[at + i] += d[at + i] = T(keep) * d[at + i] + T(factor) * scale[i] * r[at + i];
  }
}
