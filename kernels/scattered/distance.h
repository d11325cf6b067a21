// Which nodes of a grid are far from every sample.
#pragma once
#include "core/window.h"
#include "multigrid/layout.h"
#include "scattered/binning.h"

struct Span {
  Index first, last;
};

// A search for samples within a radius of `centre`, which is in the cells of the samples' domain.
struct Neighbourhood {
  const Domain& domain;
  const Index* starts;
  Index count;
  const double* positions;
  double radii_per_cell[3];
  double centre[3];

  // The cells on an axis that the radius reaches into. On a periodic one they may pass the ends.
  DEVICE Span span(int axis) const {
    constexpr double with_round_off = 1.000001;
    const double reach = lesser(with_round_off / radii_per_cell[axis], double(domain.cells[axis]));
    const Span cells{Index(floor(centre[axis] - reach)), Index(centre[axis] + reach)};
    if (domain.periodic[axis]) return cells;
    return {greater<Index>(cells.first, 0), lesser(cells.last, domain.cells[axis] - 1)};
  }

  DEVICE bool is_near(Index sample) const {
    double square = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (!has_axis(domain, axis)) continue;
      double gap = magnitude(positions[own_axis(domain, axis) * count + sample] - centre[axis]);
      if (domain.periodic[axis]) gap = lesser(gap, double(domain.cells[axis]) - gap);
      square += gap * radii_per_cell[axis] * gap * radii_per_cell[axis];
    }
    return square <= 1 + 1e-12;  // a sample at exactly the radius counts, despite round-off
  }

  // Whether those cells of line (z, y) hold a sample that is near.
  DEVICE bool line_has_one(Index z, Index y, Span cells) const {
    const Index line =
        node_at(z, domain.cells[0], true) * domain.cells[1] + node_at(y, domain.cells[1], true);
    const Index* bins = starts + line * domain.bins;
    const Index length = domain.cells[2];
    for (Index turn = -length; turn <= length; turn += length) {  // the pieces across a seam
      const Index first = greater<Index>(cells.first + turn, 0);
      const Index last = lesser(cells.last + turn, length - 1);
      if (first > last) continue;
      for (Index sample = bins[first / BIN]; sample < bins[last / BIN + 1]; ++sample)
        if (is_near(sample)) return true;
    }
    return false;
  }
};

// far[node] = no sample is within `radius`, for a `window` of all the `nodes`. The samples are
// binned on the domain's own cells, which need not be the nodes' cells. Rows are lines of the
// window.
KERNEL mark_far_nodes(Run<256> run, Domain domain, Window nodes, Window window, const Index* starts,
                      Index count, const double* positions, double radius, bool* far) {
  Neighbourhood around{domain, starts, count, positions};
  UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const double step = (domain.high[axis] - domain.low[axis]) / double(domain.cells[axis]);
    around.radii_per_cell[axis] = step / radius;
  }
  const auto position = [&](int axis, Index node) {
    const Index node_cells = greater<Index>(nodes.size[axis] - 1, 1);
    return double(window.first[axis] + node) * double(domain.cells[axis]) / double(node_cells);
  };
  around.centre[0] = position(0, run.row / window.size[1]);
  around.centre[1] = position(1, run.row % window.size[1]);
  const Span planes = around.span(0);
  const Span lines = around.span(1);
  const Index own_z = cell_of(domain, 0, around.centre[0]);
  const Index own_y = cell_of(domain, 1, around.centre[1]);
  for (Index i = run.column; i < run.column + run.count; ++i) {
    around.centre[2] = position(2, i);
    const Span cells = around.span(2);
    // The node's own line first: where samples are dense, that settles it.
    bool near = around.line_has_one(own_z, own_y, cells);
    for (Index z = planes.first; z <= planes.last && !near; ++z)
      for (Index y = lines.first; y <= lines.last && !near; ++y)
        near = around.line_has_one(z, y, cells);
    far[run.row * window.size[2] + i] = !near;
  }
}
