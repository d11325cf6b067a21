// The direct solve on the coarsest level, as products with dense matrices.
#pragma once
#include "multigrid/layout.h"

// Copies a grid's vector to dense[channel][node] or, with `unpack`, back from it.
// Rows are lines x channels.
KERNEL pack_vector(Run<1024> run, Layout grid, double* vector, double* dense, Index unpack) {
  const Index line = run.row / grid.channels;
  const Index channel = run.row % grid.channels;
  double* padded = vector + vector_at(grid, line, channel) + run.column;
  double* plain = dense + (channel * line_count(grid) + line) * grid.size[2] + run.column;
  if (unpack) {
    EACH(i, run.count) padded[i] = plain[i];
  } else {
    EACH(i, run.count) plain[i] = padded[i];
  }
}

// y[row] = matrix x[row], for a square matrix of that `size` that is stored by columns.
KERNEL dense_product(Run<256> run, const double* matrix, Index size, const double* x, double* y) {
  double sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index j = 0; j < size; ++j) {
    const double* column = matrix + j * size + run.column;
    const double factor = x[run.row * size + j];
    EACH(i, run.count) sum[i] += column[i] * factor;
  }
  EACH(i, run.count) y[run.row * size + run.column + i] = sum[i];
}
