// A field that is a polynomial in each cell, from its values on a lattice of points.
#pragma once
#include "scattered/binning.h"

constexpr int MOST_PER_CELL = 10;  // twice the highest degree

// values[row][point] by Lagrange's interpolation in the point's cell, and NaN outside the bounds.
//   lattice: [row][z][y][x], `size` values to a row, with `per_cell` steps to a cell on each axis
//   floor:   no value is below this share of the least one in its cell
// Rows are fields; columns are the `count` points.
template <class T>
KERNEL interpolate_lattice(Run<256> run, Domain domain, Index per_cell, const T* lattice,
                           Index size, double floor, Index count, const double* points,
                           double* values) {
  const Index line = domain.cells[2] * per_cell + 1;
  const Index plane = (domain.cells[1] * per_cell + 1) * line;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    double weight[3][MOST_PER_CELL + 1];
    int last[3] = {};
    Index first = 0;  // of the points in the cell
    bool inside = true;
    ROLLED
    for (int axis = 0; axis < 3; ++axis) {
      weight[axis][0] = 1;
      if (!has_axis(domain, axis)) continue;
      const double position =
          in_cells(domain, axis, points[j * domain.axes + own_axis(domain, axis)]);
      inside &= !is_nan(position);
      const Index cell = inside ? cell_of(domain, axis, position) : 0;
      const double steps = (position - cell) * per_cell;
      last[axis] = int(per_cell);
      ROLLED
      for (int k = 0; k <= last[axis]; ++k) {
        double above = 1, below = 1;
        ROLLED
        for (int other = 0; other <= last[axis]; ++other) {
          above *= other == k ? 1 : steps - other;
          below *= other == k ? 1 : k - other;
        }
        weight[axis][k] = above / below;
      }
      first = first * (domain.cells[axis] * per_cell + 1) + cell * per_cell;
    }
    const T* corner = lattice + run.row * size + first;
    double value = 0, least = corner[0];
    for (int z = 0; z <= last[0]; ++z) {
      for (int y = 0; y <= last[1]; ++y) {
        ROLLED
        for (int x = 0; x <= last[2]; ++x) {
          const double known = corner[z * plane + y * line + x];
          value += weight[0][z] * weight[1][y] * weight[2][x] * known;
          least = lesser(least, known);
        }
      }
    }
    values[run.row * count + j] = inside ? greater(value, floor * least) : not_a_number();
  }
}
