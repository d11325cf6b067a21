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

// Where the elements of a row lie: at row * pitch + start.
RECORD Rows {
  Index pitch;
  Index start;
};

// Along the last axis. Columns are outputs.
template <class S, class T>
KERNEL taps_along(Run<512> run, Index taps, const Index* index, const double* weight, Index outputs,
                  Rows from, const S* source, Rows to, T* target, Index add) {
  const S* in = source + run.row * from.pitch + from.start;
  T* out = target + run.row * to.pitch + to.start + run.column;
  // Scalar loads: gather instructions are slower on most processors.
  for (int i = 0; i < run.count; ++i) {
    double sum = add ? out[i] : 0;
    for (Index at = run.column + i; at < taps * outputs; at += outputs)
      if (weight[at] != 0) sum += weight[at] * in[index[at]];
    out[i] = T(sum);
  }
}
