// A tensor spline at points, and the taps that take it to a grid.
//
// The generator comes as pieces[axis][tap][power]: on a cell, the polynomial in the position
// within it that weighs each of the N + 1 coefficients, already differentiated as wanted.
#pragma once
#include "scattered/binning.h"

// By Horner's rule.
DEVICE double polynomial(const double* coefficients, Index powers, double t) {
  double value = 0;
  ROLLED
  for (Index k = powers - 1; k >= 0; --k) value = value * t + coefficients[k];
  return value;
}

// values[point][channel], NaN outside the bounds. Coefficients are [z][y][x][channel].
// Columns are points.
// variants: N = 1, 2, 3, 4, 5
template <class T, int N>
KERNEL evaluate_points(Run<256> run, Domain domain, const double* pieces, Index powers,
                       Index channels, const T* coefficients, const double* points, T* values) {
  constexpr int across = N > 3 ? 0 : N;  // higher degrees are for lines only
  for (Index j = run.column; j < run.column + run.count; ++j) {
    double weight[3][N + 1];
    Index first = 0;  // of the coefficients that overlap the point's cell
    bool inside = true;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      UNROLL
      for (int k = 0; k <= N; ++k) weight[axis][k] = 1;
      if (!has_axis(domain, axis) || (axis < 2 && across == 0)) continue;
      const Index own = own_axis(domain, axis);
      const double position = in_cells(domain, axis, points[j * domain.axes + own]);
      inside &= !is_nan(position);
      const Index cell = inside ? cell_of(domain, axis, position) : 0;
      UNROLL
      for (int k = 0; k <= N; ++k) {
        weight[axis][k] =
            polynomial(pieces + (own * (N + 1) + k) * powers, powers, position - cell);
      }
      first = first * (domain.cells[axis] + N) + cell;
    }
    const Index line = (domain.cells[2] + N) * channels;
    const Index plane = (domain.cells[1] + N) * line;
    for (Index channel = 0; channel < channels; ++channel) {
      double value = 0;
      UNROLL
      for (int z = 0; z <= across; ++z) {
        UNROLL
        for (int y = 0; y <= across; ++y) {
          if ((z && domain.axes < 3) || (y && domain.axes < 2)) continue;
          const T* c = coefficients + first * channels + channel + z * plane + y * line;
          double along = 0;
          UNROLL
          for (int x = 0; x <= N; ++x) along += weight[2][x] * c[x * channels];
          value += weight[0][z] * weight[1][y] * along;
        }
      }
      values[j * channels + channel] = T(inside ? value : not_a_number());
    }
  }
}

// The taps to `nodes` evenly spaced positions from one bound to the other. Rows are taps;
// columns are nodes.
KERNEL node_taps(Run<1024> run, Index cells, Index nodes, const double* pieces, Index powers,
                 Index* index, double* weight) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const double position = double(j) * double(cells) / double(greater<Index>(nodes - 1, 1));
    const Index cell = lesser(Index(position), cells - 1);
    index[run.row * nodes + j] = cell + run.row;
    weight[run.row * nodes + j] = polynomial(pieces + run.row * powers, powers, position - cell);
  }
}
