// From the multigrid solver's unknowns to a spline's coefficients.
#pragma once
#include "multigrid/layout.h"
#include "scattered/binning.h"

// The unknown that coefficient j of an axis repeats.
DEVICE Index unknown_of(const Domain& domain, const Layout& grid, int axis, Index j) {
  if (domain.periodic[axis]) return j % grid.size[axis];
  return domain.mirror[axis] ? mirrored(j, domain.cells[axis], grid.radius[axis]) : j;
}

// coefficients[z][y][x][columns[channel]] = scale[channel] * (x + plane), with mirrored and
// periodic ends written out. The coefficients have `width` columns in all. Rows are lines of
// coefficients x channels.
template <class T>
KERNEL export_coefficients(Run<2048> run, Domain domain, Layout grid, const double* x,
                           const double* plane, const double* scale, const Index* columns,
                           Index width, T* coefficients) {
  const Index channel = run.row % grid.channels;
  const Index line = run.row / grid.channels;
  const Index lines = domain.cells[1] + grid.radius[1];
  const Index z = line / lines;
  const Index y = line % lines;
  const Line source{unknown_of(domain, grid, 0, z), unknown_of(domain, grid, 1, y)};
  const double* in = x + vector_at(grid, number_of(grid, source), channel);
  // A plane's coefficient is its value at the centre of the B-spline, which is j - lag.
  const double* slope = plane + 4 * channel;
  const double lag = 0.5 * double(grid.radius[2] - 1);
  const double level = slope[0] + slope[1] * (z - lag) + slope[2] * (y - lag) - slope[3] * lag;
  T* out = coefficients + line * (domain.cells[2] + grid.radius[2]) * width + columns[channel];
  for (Index j = run.column; j < run.column + run.count; ++j) {
    out[j * width] =
        T(scale[channel] * (in[unknown_of(domain, grid, 2, j)] + level + slope[3] * j));
  }
}
