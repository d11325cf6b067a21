// Which nodes of a grid the samples reach.
#pragma once
#include "binning.h"
#include "layout.h"

RECORD Nodes {
  Index size[3];
};

RECORD Window {
  Index first[3];
  Index size[3];
};

// far[node] = no sample is within `radius`, for a window of the nodes. Samples are binned on the
// domain's own cells, which need not be the nodes' cells. Rows are lines of the window.
KERNEL mark_far_nodes(Run<256> run, Domain domain, Nodes nodes, Window window, const Index* starts,
                      Index count, const double* positions, double radius, bool* far) {
  double step[3], reach[3], here[3];
  UNROLL for (int axis = 0; axis < 3; ++axis) {
    step[axis] = (domain.high[axis] - domain.low[axis]) / double(domain.cells[axis]) / radius;
    reach[axis] = lesser(1.000001 / step[axis], double(domain.cells[axis]));
  }
  const auto position = [&](int axis, Index node) {
    return double(window.first[axis] + node) * double(domain.cells[axis]) /
           double(greater<Index>(nodes.size[axis] - 1, 1));
  };
  const auto span = [&](int axis) {
    const Index first = Index(floor(here[axis] - reach[axis])), last = Index(here[axis] + reach[axis]);
    if (domain.periodic[axis]) return Line{first, last};
    return Line{greater<Index>(first, 0), lesser(last, domain.cells[axis] - 1)};
  };
  const auto any_near = [&](Index first, Index end) {
    for (Index j = first; j < end; ++j) {
      double square = 0;
      UNROLL for (int axis = 0; axis < 3; ++axis) {
        if (axis < 3 - domain.axes) continue;
        double gap = magnitude(positions[(axis + domain.axes - 3) * count + j] - here[axis]);
        if (domain.periodic[axis]) gap = lesser(gap, double(domain.cells[axis]) - gap);
        square += gap * step[axis] * gap * step[axis];
      }
      if (square <= 1 + 1e-12) return true;
    }
    return false;
  };
  here[0] = position(0, run.row / window.size[1]), here[1] = position(1, run.row % window.size[1]);
  const Line planes = span(0), lines = span(1);
  for (Index i = run.column; i < run.column + run.count; ++i) {
    here[2] = position(2, i);
    const Line cells = span(2);
    const Index length = domain.cells[2];
    const auto line_has_one = [&](Index z, Index y) {
      const Index* bins = starts + (node_at(z, domain.cells[0], true) * domain.cells[1] +
                                    node_at(y, domain.cells[1], true)) * domain.bins;
      for (Index turn = -length; turn <= length; turn += length) {  // the pieces across a seam
        const Index first = greater<Index>(cells.z + turn, 0), last = lesser(cells.y + turn, length - 1);
        if (first <= last && any_near(bins[first / BIN], bins[last / BIN + 1])) return true;
      }
      return false;
    };
    // The node's own line first: where samples are dense, that settles it.
    bool near = line_has_one(cell_of(domain, 0, here[0]), cell_of(domain, 1, here[1]));
    for (Index z = planes.z; z <= planes.y && !near; ++z)
      for (Index y = lines.z; y <= lines.y && !near; ++y) near = line_has_one(z, y);
    far[run.row * window.size[2] + i] = !near;
  }
}

// Marks the target nodes inside the image of each source cell, split into the D! simplices that
// share its diagonal. Rows are lines of source cells; points are [source node][D], in target nodes.
// variants: D = 2, 3
template <int D>
KERNEL mark_mapped_nodes(Run<256> run, Nodes source, Nodes target, const double* points,
                         bool* covered) {
  constexpr double slack = 1e-7;
  const Index z = D == 3 ? run.row / (source.size[1] - 1) : 0, y = run.row % (source.size[1] - 1);
  const Index stride[3] = {source.size[1] * source.size[2] * D, source.size[2] * D, D};
  for (Index x = run.column; x < run.column + run.count; ++x) {
    const double* origin = points + z * stride[0] + y * stride[1] + x * D;
    UNROLL for (int simplex = 0; simplex < (D == 3 ? 6 : 2); ++simplex) {
      // Edges from the origin to the corners of a path that takes one step along each axis.
      double edge[3][3] = {{D == 2 ? 1.0 : 0.0}}, start[3] = {};
      const int first = D == 3 ? simplex / 2 : 0, second = (first + 1 + simplex % 2) % 3;
      const double* corner = origin;
      UNROLL for (int k = 3 - D; k < 3; ++k) {
        corner += stride[k == 0 ? first : k == 1 ? second : 3 - first - second];
        UNROLL for (int axis = 3 - D; axis < 3; ++axis) {
          start[axis] = origin[axis + D - 3];
          edge[k][axis] = corner[axis + D - 3] - start[axis];
        }
      }
      Index low[3] = {}, high[3] = {};
      bool empty = false;
      UNROLL for (int axis = 3 - D; axis < 3; ++axis) {
        const double least = lesser(lesser(0.0, edge[0][axis]), lesser(edge[1][axis], edge[2][axis]));
        const double most = greater(greater(0.0, edge[0][axis]), greater(edge[1][axis], edge[2][axis]));
        const double size = double(target.size[axis]);
        low[axis] = Index(ceil(lesser(greater(start[axis] + least - slack, 0.0), size)));
        high[axis] = Index(floor(greater(lesser(start[axis] + most + slack, size - 1), -1.0)));
        empty |= low[axis] > high[axis];
      }
      if (empty) continue;
      double dual[3][3];
      UNROLL for (int k = 0; k < 9; ++k) {
        const double *u = edge[(k / 3 + 1) % 3], *v = edge[(k / 3 + 2) % 3];
        dual[k / 3][k % 3] = u[(k + 1) % 3] * v[(k + 2) % 3] - u[(k + 2) % 3] * v[(k + 1) % 3];
      }
      const double volume = dual[0][0] * edge[0][0] + dual[0][1] * edge[0][1] + dual[0][2] * edge[0][2];
      if (volume == 0) continue;
      for (Index a = low[0]; a <= high[0]; ++a)
        for (Index b = low[1]; b <= high[1]; ++b)
          for (Index c = low[2]; c <= high[2]; ++c) {
            double left = 1, least = 1;
            UNROLL for (int k = 3 - D; k < 3; ++k) {
              const double part = (dual[k][0] * (a - start[0]) + dual[k][1] * (b - start[1]) +
                                   dual[k][2] * (c - start[2])) / volume;
              left -= part, least = lesser(least, part);
            }
            if (lesser(least, left) >= -slack)
              raise_flag(covered + (a * target.size[1] + b) * target.size[2] + c);
          }
    }
  }
}
