#pragma once
#include "common.h"

// sums[row, lane] = parts[row, lane] + parts[row, lane + lanes] + ...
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

// y = matrix x for a few vectors, the matrix given by columns.
KERNEL dense_product(Run<256> run, const double* matrix, Index size, const double* x, double* y) {
  double sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index j = 0; j < size; ++j) {
    const double *column = matrix + j * size + run.column, factor = x[run.row * size + j];
    EACH(i, run.count) sum[i] += column[i] * factor;
  }
  EACH(i, run.count) y[run.row * size + run.column + i] = sum[i];
}
