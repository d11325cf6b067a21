// Coloured point Gauss-Seidel on A x = b: x_i = (b_i - the sum of A_ij x_j over j != i) / A_ii.
// A node whose diagonal is zero is left alone.
#pragma once
#include "multigrid/stencil.h"

// Every colour of one set of lines. Phase 0 takes the other lines' share off b, in a contiguous
// pass that does most of the work; each later phase updates one colour along the line.
// With `from_zero`, x was zero before this forward sweep, so lines of later colours are skipped.
// `rest` is scratch. Rows are lines of one colour x channels.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL relax_lines(Run<1280> run, Layout grid, Colours colours, const T* a, const T* b, T* x,
                   T* rest, Index backward, Index from_zero) {
  const Line line = member_line(colours, run.row / grid.channels);
  const Index channel = run.row % grid.channels;
  const Index at = vector_at(grid, number_of(grid, line), channel);
  if (run.phase == 0) {
    T sum[WIDTH];
    row_products<R, WIDTH>(grid, a, x, line, channel, run.column, run.count, sum,
                           [&](Line other, Index block) {
      if (block == 0) return false;
      if (!from_zero) return true;
      if (other.z != line.z) return along(colours, 0).colour_of(other.z) < colours.colour[0];
      return along(colours, 1).colour_of(other.y) < colours.colour[1];
    });
    EACH(i, run.count) rest[at + run.column + i] = b[at + run.column + i] - sum[i];
    return;
  }
  const Index colour = backward ? colours.count[2] - run.phase : run.phase - 1;
  const Index size = grid.size[2];
  const Index pitch = grid.pitch;
  const T* entries = a + stencil_at(grid, number_of(grid, line), 0);
  const T* given = rest + at;
  T* values = x + at;
  // node(j) is where neighbour j is, which differs from j only across a seam.
  const auto update = [&](Index i, auto node) {
    T left = given[i];
    UNROLL
    for (int d = 1; d <= R; ++d) {
      left -= entries[i - d * pitch] * values[node(i - d)] +
              entries[i + d * pitch] * values[node(i + d)];
    }
    return entries[i] != 0 ? left / entries[i] : values[i];
  };
  const Colouring colouring = along(colours, 2);
  const Index first = colouring.member(colour, run.column);
  if (first < 0) return;
  if (grid.periodic[2]) {
    for (int k = 0; k < run.count; ++k) {
      const Index i = colouring.member(colour, run.column + k);
      if (i < 0) return;
      values[i] = update(i, [&](Index j) { return node_at(j, size, true); });
    }
    return;
  }
  const int count = int(lesser<Index>(run.count, (size - first + R) / (R + 1)));
  for (Index k = 0; k < count; ++k)
    values[first + k * (R + 1)] = update(first + k * (R + 1), [](Index j) { return j; });
}

// The nodes whose indices have a sum of that `parity`, for a 3-, 5- or 7-point stencil with no
// periodic axis. Rows are lines x channels; columns are every other node.
KERNEL relax_star(Run<1024> run, Layout grid, const double* a, const double* b, double* x,
                  Index parity) {
  const Index number = run.row / grid.channels;
  const Index channel = run.row % grid.channels;
  const Line line = line_at(grid, number);
  const Index at = vector_at(grid, number, channel);
  const Index own = stencil_at(grid, number, 0);
  const Index first = 2 * run.column + ((line.z + line.y + parity) & 1);
  const int count = int(lesser<Index>(run.count, (grid.size[2] - first + 1) / 2));
  double rest[WIDTH];
  for (int k = 0; k < count; ++k) {
    const Index i = first + 2 * k;
    rest[k] = b[at + i] - a[own - grid.pitch + i] * x[at + i - 1] -
              a[own + grid.pitch + i] * x[at + i + 1];
  }
  for (int side = 0; side < 4; ++side) {  // the neighbouring lines
    const Index sign = side % 2 ? 1 : -1;
    const Index dz = side < 2 ? sign : 0;
    const Index dy = side < 2 ? 0 : sign;
    const Line other = shifted(grid, line, dz, dy);
    if (!exists(other)) continue;
    const double* entries = a + coupling(grid, line, other, block_of(grid, dz, dy)).start + first;
    const double* values = x + vector_at(grid, number_of(grid, other), channel) + first;
    for (int k = 0; k < count; ++k) rest[k] -= entries[2 * k] * values[2 * k];
  }
  for (int k = 0; k < count; ++k) {
    const double diagonal = a[own + first + 2 * k];
    if (diagonal != 0) x[at + first + 2 * k] = rest[k] / diagonal;
  }
}
