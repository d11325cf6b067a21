// The roughness penalty: a sum of Kronecker products of banded Gram matrices, one for each axis
// and order of derivative. An axis's three matrices are stored like a stencil of three lines.
#pragma once
#include "multigrid/layout.h"

RECORD Penalty {
  double weight[27];  // by the order of derivative on each axis; orders sum to 2 at most
  Index pitch[3];     // of each axis's Gram matrices
};

DEVICE double weight_of(const Penalty& penalty, int order_z, int order_y, int order_x) {
  return penalty.weight[9 * order_z + 3 * order_y + order_x];
}

// Where diagonal d of an axis's Gram matrix of that order starts.
template <class Record>
DEVICE Index gram_at(const Layout& grid, const Record& penalty, int axis, Index order, Index d) {
  const Index radius = grid.radius[axis];
  return (order * (2 * radius + 1) + radius + d) * penalty.pitch[axis] + HALO;
}

// The data term's diagonal over the penalty's, which says where patches pay.
template <class T>
DEVICE T ratio_of_diagonals(T data, T penalty) {
  const T round_off = 1e-7, tiny = 1.2e-38;  // of a float
  return data / greater(penalty, round_off * data + tiny);
}

// a = data + penalty, in place if need be, and the vector of the `ratio` of their diagonals. Rows
// are lines x blocks.
template <class S, class T>
KERNEL add_penalty(Run<1280> run, Layout grid, Penalty penalty, const double* gram_z,
                   const double* gram_y, const T* gram_x, const S* data, T* a, T* ratio) {
  const Line line = line_at(grid, run.row / grid.blocks);
  const Line offset = offset_of(grid, run.row % grid.blocks);
  T factor[3] = {};  // of the Gram matrix along x of each order
  UNROLL
  for (int z = 0; z < 3; ++z) {
    UNROLL
    for (int y = 0; y + z < 3; ++y) {
      if (z > 0 && grid.radius[0] == 0) continue;
      const T across = narrowed<T>(gram_z[gram_at(grid, penalty, 0, z, offset.z) + line.z]) *
                       narrowed<T>(gram_y[gram_at(grid, penalty, 1, y, offset.y) + line.y]);
      UNROLL
      for (int x = 0; x + y + z < 3; ++x)
        factor[x] += narrowed<T>(weight_of(penalty, z, y, x)) * across;
    }
  }
  const T f0 = factor[0];
  const T f1 = factor[1];
  const T f2 = factor[2];
  for (Index d = -grid.radius[2]; d <= grid.radius[2]; ++d) {
    const Index at = stencil_at(grid, 0, run.row) + d * grid.pitch + run.column;
    const T* g0 = gram_x + gram_at(grid, penalty, 2, 0, d) + run.column;
    const T* g1 = gram_x + gram_at(grid, penalty, 2, 1, d) + run.column;
    const T* g2 = gram_x + gram_at(grid, penalty, 2, 2, d) + run.column;
    const auto entry = [&](int i) { return f0 * g0[i] + f1 * g1[i] + f2 * g2[i]; };
    if (d == 0 && run.row % grid.blocks == 0) {
      T* ratios = ratio + run.row / grid.blocks * grid.pitch + HALO + run.column;
      EACH(i, run.count) ratios[i] = ratio_of_diagonals(T(data[at + i]), entry(i));
    }
    EACH(i, run.count) a[at + i] = T(data[at + i]) + entry(i);
  }
}

// y = base + factor * (penalty x) with nothing stored per node, for the rows (lines x channels)
// from `first_row` on; a null base is zero. Phase 0 filters across lines into
// scratch[row][order][pitch], and phase 1 along them.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL penalty_product(Run<1280> run, Layout grid, Penalty penalty, const double* gram_z,
                       const double* gram_y, const T* gram_x, Index first_row, T* scratch,
                       const T* x, double factor, const T* base, T* y) {
  const Index row = first_row + run.row;
  const Index size = grid.size[2];
  // For each order along x, what the Gram matrices along z and y make of x.
  T* u0 = scratch + run.row * 3 * grid.pitch + HALO + run.column;
  T* u1 = u0 + grid.pitch;
  T* u2 = u1 + grid.pitch;
  if (run.phase == 1) {
    const T* g0 = gram_x + gram_at(grid, penalty, 2, 0, 0) + run.column;
    const T* g1 = g0 + (2 * R + 1) * grid.pitch;
    const T* g2 = g1 + (2 * R + 1) * grid.pitch;
    T sum[WIDTH];
    EACH(i, run.count) sum[i] = 0;
    UNROLL
    for (int order = 0; order < 3; ++order) {
      const T* g = order == 0 ? g0 : order == 1 ? g1 : g2;
      const T* u = u0 + order * grid.pitch;
      EACH(i, run.count) {
        T product = 0;
        UNROLL
        for (int d = -R; d <= R; ++d) product += g[d * grid.pitch + i] * u[i + d];
        sum[i] += product;
      }
    }
    const Index at = row * grid.pitch + HALO + run.column;
    if (base) {
      EACH(i, run.count) y[at + i] = base[at + i] + T(factor) * sum[i];
    } else {
      EACH(i, run.count) y[at + i] = T(factor) * sum[i];
    }
    return;
  }
  const Line line = line_at(grid, row / grid.channels);
  T across[3][2 * R + 1], sum[3][WIDTH];
  UNROLL
  for (int order = 0; order < 3; ++order) {
    UNROLL
    for (int d = -R; d <= R; ++d)
      across[order][d + R] = narrowed<T>(gram_y[gram_at(grid, penalty, 1, order, d) + line.y]);
    EACH(i, run.count) sum[order][i] = 0;
  }
  for (Index dz = -grid.radius[0]; dz <= grid.radius[0]; ++dz) {
    const Index z = node_at(line.z + dz, grid.size[0], grid.periodic[0]);
    if (z < 0) continue;
    T mix[3][3] = {};  // this plane's factor for each [order along y][order along x]
    UNROLL
    for (int order_z = 0; order_z < 3; ++order_z) {
      if (order_z > 0 && grid.radius[0] == 0) continue;
      const T entry = narrowed<T>(gram_z[gram_at(grid, penalty, 0, order_z, dz) + line.z]);
      UNROLL
      for (int order_y = 0; order_z + order_y < 3; ++order_y) {
        UNROLL
        for (int order_x = 0; order_z + order_y + order_x < 3; ++order_x)
          mix[order_y][order_x] +=
              narrowed<T>(weight_of(penalty, order_z, order_y, order_x)) * entry;
      }
    }
    const T* lines[2 * R + 1];
    UNROLL
    for (int d = -R; d <= R; ++d) {
      // Beyond an end the Gram entry is zero, so any line will do.
      const Index other = greater<Index>(0, node_at(line.y + d, grid.size[1], grid.periodic[1]));
      lines[d + R] =
          x + vector_at(grid, z * grid.size[1] + other, row % grid.channels) + run.column;
    }
    EACH(i, run.count) {
      T v0 = 0, v1 = 0, v2 = 0;
      UNROLL
      for (int d = 0; d <= 2 * R; ++d) {
        v0 += across[0][d] * lines[d][i];
        v1 += across[1][d] * lines[d][i];
        v2 += across[2][d] * lines[d][i];
      }
      sum[0][i] += mix[0][0] * v0 + mix[1][0] * v1 + mix[2][0] * v2;
      sum[1][i] += mix[0][1] * v0 + mix[1][1] * v1;
      sum[2][i] += mix[0][2] * v0;
    }
  }
  EACH(i, run.count) {
    u0[i] = sum[0][i];
    u1[i] = sum[1][i];
    u2[i] = sum[2][i];
  }
  if (!grid.periodic[2]) return;
  // Phase 1 reads across the seam, from the halos.
  for (int i = 0; i < run.count; ++i) {
    const Index column = run.column + i;
    UNROLL
    for (int order = 0; order < 3; ++order) {
      if (column < R) u0[order * grid.pitch + i + size] = sum[order][i];
      if (column + R >= size) u0[order * grid.pitch + i - size] = sum[order][i];
    }
  }
}
