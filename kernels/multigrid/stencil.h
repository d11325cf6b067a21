// Products with a stored symmetric stencil.
#pragma once
#include "multigrid/layout.h"

// sum[i] += the couplings of columns column + i with the line `x`. `a` and `step` are a Coupling;
// R is the radius along a line.
template <int R, class T>
DEVICE void add_coupled(const Layout& grid, const T* a, Index step, const T* x, Index column,
                        int count, T* sum) {
  EACH(i, count) {
    T product = sum[i];
    UNROLL
    for (int d = -R; d <= R; ++d) product += a[d * step + column + i] * x[column + i + d];
    sum[i] = product;
  }
  if (!grid.periodic[2]) return;
  // The halo of x is zero, so the terms that cross the seam are still missing.
  const Index size = grid.size[2];
  for (int d = 1; d <= R; ++d) {
    for (Index i = column; i < lesser<Index>(d, column + count); ++i)
      sum[i - column] += a[-d * step + i] * x[i - d + size];
    for (Index i = greater(column, size - d); i < lesser(size, column + count); ++i)
      sum[i - column] += a[d * step + i] * x[i + d - size];
  }
}

// sum[i] = the couplings of columns column + i with each line for which wanted(line, block) holds.
template <int R, int Width, class T, class Wanted>
DEVICE void row_products(const Layout& grid, const T* a, const T* x, Line line, Index channel,
                         Index column, int count, T* sum, Wanted wanted) {
  count = padded_count<Width>(grid, column, count);
  EACH(i, count) sum[i] = 0;
  for (Index dz = -grid.radius[0]; dz <= grid.radius[0]; ++dz) {
    for (Index dy = -grid.radius[1]; dy <= grid.radius[1]; ++dy) {
      const Line other = shifted(grid, line, dz, dy);
      const Index block = block_of(grid, dz, dy);
      if (!exists(other) || !wanted(other, block)) continue;
      const Coupling entries = coupling(grid, line, other, block);
      add_coupled<R>(grid, a + entries.start, entries.step,
                     x + vector_at(grid, number_of(grid, other), channel), column, count, sum);
    }
  }
}

struct EveryLine {
  DEVICE bool operator()(Line, Index) const { return true; }
};

// y = base + factor * A x; a null base is zero. Rows are lines x channels.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL stencil_product(Run<1280> run, Layout grid, const T* a, const T* x, double factor,
                       const T* base, T* y) {
  T sum[WIDTH];
  row_products<R, WIDTH>(grid, a, x, line_at(grid, run.row / grid.channels),
                         run.row % grid.channels, run.column, run.count, sum, EveryLine());
  const Index at = run.row * grid.pitch + HALO + run.column;
  if (base) {
    EACH(i, run.count) y[at + i] = base[at + i] + T(factor) * sum[i];
  } else {
    EACH(i, run.count) y[at + i] = T(factor) * sum[i];
  }
}
