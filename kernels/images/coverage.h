// Which pixels of a warp's output the mapped image covers.
#pragma once
#include "core/window.h"

// A triangle or a tetrahedron, as the edges from one corner. In 2-D, edge 0 is a unit step along z.
struct Simplex {
  double corner[3];
  double edge[3][3];
};

// Raises covered[node] for the target's nodes that lie in the simplex, or within `slack` of it.
template <int D>
DEVICE void mark_simplex(const Simplex& simplex, const Window& target, double slack,
                         bool* covered) {
  const auto& edge = simplex.edge;
  Index low[3] = {}, high[3] = {};  // of the nodes in its bounding box
  UNROLL
  for (int axis = 3 - D; axis < 3; ++axis) {
    const double least = lesser(lesser(0.0, edge[0][axis]), lesser(edge[1][axis], edge[2][axis]));
    const double most = greater(greater(0.0, edge[0][axis]), greater(edge[1][axis], edge[2][axis]));
    const double size = double(target.size[axis]);
    low[axis] = Index(ceil(clamped(simplex.corner[axis] + least - slack, 0.0, size)));
    high[axis] = Index(floor(clamped(simplex.corner[axis] + most + slack, -1.0, size - 1)));
    if (low[axis] > high[axis]) return;
  }
  // normal[k] is the cross product of the two other edges. By Cramer's rule, a point's barycentric
  // weight along edge k is its offset times that, over the volume.
  double normal[3][3];
  UNROLL
  for (int k = 0; k < 3; ++k) {
    const double* u = edge[(k + 1) % 3];
    const double* v = edge[(k + 2) % 3];
    normal[k][0] = u[1] * v[2] - u[2] * v[1];
    normal[k][1] = u[2] * v[0] - u[0] * v[2];
    normal[k][2] = u[0] * v[1] - u[1] * v[0];
  }
  const auto dot = [](const double* u, const double* v) {
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
  };
  const double volume = dot(normal[0], edge[0]);
  if (volume == 0) return;
  for (Index z = low[0]; z <= high[0]; ++z) {
    for (Index y = low[1]; y <= high[1]; ++y) {
      for (Index x = low[2]; x <= high[2]; ++x) {
        const double offset[3] = {z - simplex.corner[0], y - simplex.corner[1],
                                  x - simplex.corner[2]};
        double corner_weight = 1, least_weight = 1;
        UNROLL
        for (int k = 3 - D; k < 3; ++k) {
          const double weight = dot(normal[k], offset) / volume;
          corner_weight -= weight;
          least_weight = lesser(least_weight, weight);
        }
        if (lesser(least_weight, corner_weight) >= -slack)
          raise_flag(covered + (z * target.size[1] + y) * target.size[2] + x);
      }
    }
  }
}

// Marks the target's nodes inside the image of each source cell, which is split into the D!
// simplices that share its diagonal. points[source node][D] are in target nodes.
// Rows are lines of source cells; columns are the cells of a line.
// variants: D = 2, 3
template <int D>
KERNEL mark_mapped_nodes(Run<256> run, Window source, Window target, const double* points,
                         double slack, bool* covered) {
  const Index z = D == 3 ? run.row / (source.size[1] - 1) : 0;
  const Index y = run.row % (source.size[1] - 1);
  const Index stride[3] = {source.size[1] * source.size[2] * D, source.size[2] * D, D};
  for (Index x = run.column; x < run.column + run.count; ++x) {
    const double* origin = points + z * stride[0] + y * stride[1] + x * D;
    UNROLL
    for (int path = 0; path < (D == 3 ? 6 : 2); ++path) {
      // The corners lie on a path that takes one step along each axis, in this order.
      const int first = D == 3 ? path / 2 : 0;
      const int second = (first + 1 + path % 2) % 3;
      const int order[3] = {first, second, 3 - first - second};
      Simplex simplex = {};
      if (D == 2) simplex.edge[0][0] = 1;
      const double* corner = origin;
      UNROLL
      for (int k = 3 - D; k < 3; ++k) {
        corner += stride[order[k]];
        UNROLL
        for (int axis = 3 - D; axis < 3; ++axis) {
          simplex.corner[axis] = origin[axis + D - 3];
          simplex.edge[k][axis] = corner[axis + D - 3] - simplex.corner[axis];
        }
      }
      mark_simplex<D>(simplex, target, slack, covered);
    }
  }
}
