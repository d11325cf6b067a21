// A sparse matrix applied along one axis of an array. Output j is the sum over t < taps of
// weight[t, j] * input[index[t, j]]. Zero weights are skipped, so that a NaN spreads no further
// than it must.
#pragma once
#include "common.h"

// Along a leading axis: (outer, inputs, inner) to (outer, outputs, inner). Rows are outer x outputs.
template <class S, class T>
KERNEL taps_across(Run<1024> run, Index taps, const Index* index, const double* weight,
                   Index inputs, Index outputs, Index inner, const S* source, T* target, Index add) {
  const Index outer = run.row / outputs, j = run.row % outputs;
  T* out = target + run.row * inner + run.column;
  T sum[WIDTH];
  if (add) {
    EACH(i, run.count) sum[i] = out[i];
  } else {
    EACH(i, run.count) sum[i] = 0;
  }
  for (Index t = 0; t < taps; ++t) {
    const T factor = T(weight[t * outputs + j]);
    if (factor == 0) continue;
    const S* in = source + (outer * inputs + index[t * outputs + j]) * inner + run.column;
    EACH(i, run.count) sum[i] += factor * T(in[i]);
  }
  EACH(i, run.count) out[i] = sum[i];
}

// Element i of row r lies at (r / inner) * pitch + start + r % inner + i * inner.
RECORD Rows {
  Index count;
  Index inner;
  Index pitch;
  Index start;
};

// Along the last axis, or one that only a few channels follow. A work item takes four rows, which
// share the loads of the taps. Columns are outputs.
template <class S, class T>
KERNEL taps_along(Run<1024> run, Index taps, const Index* index, const double* weight, Index outputs,
                  Rows from, const S* source, Rows to, T* target, Index add) {
  constexpr int rows = 4;
  const S* in[rows];
  T* out[rows];
  UNROLL for (int r = 0; r < rows; ++r) {
    const Index row = lesser(run.row * rows + r, from.count - 1);  // spare rows repeat the last
    in[r] = source + row / from.inner * from.pitch + from.start + row % from.inner;
    out[r] = target + row / to.inner * to.pitch + to.start + row % to.inner;
  }
  for (Index j = run.column; j < run.column + run.count; ++j) {
    T sum[rows];
    UNROLL for (int r = 0; r < rows; ++r) sum[r] = add ? out[r][j * to.inner] : 0;
    ROLLED for (Index at = j; at < taps * outputs; at += outputs) {
      if (weight[at] == 0) continue;
      const Index i = index[at] * from.inner;
      UNROLL for (int r = 0; r < rows; ++r) sum[r] += T(weight[at]) * T(in[r][i]);
    }
    UNROLL for (int r = 0; r < rows; ++r) out[r][j * to.inner] = sum[r];
  }
}
