// The smoother of patches.h with a team for each patch, which suits a GPU.
//
// The matrix is factored as C D C', column by column, since a column's updates are independent. C
// is lower triangular with the pivots on its diagonal, and D has their inverses. A patch's factor
// is stored as factor[u][j] = C[u + j][u], but with D[u] at j = 0.
#pragma once
#include "multigrid/patches.h"

constexpr int MOST_UNKNOWNS = 360;  // of a patch that takes three short rings whole

// Rows are the listed patches.
template <class T>
KERNEL factor_team_patches(Team<256> run, Layout grid, Patches shape, const T* a,
                           const Index* patches, T* factors) {
  const int unknowns = int(shape.unknowns);
  const int pitch = int(shape.band) + 1;
  const int blocks = int(grid.blocks);
  T* factor = factors + run.row * unknowns * pitch;
  SHARE(k, unknowns * pitch) factor[k] = 0;
  run.wait();

  // On a ring that the patch takes whole, two blocks of lines can add to the same entries.
  const bool wraps = (grid.periodic[0] && shape.extent[0] == grid.size[0]) ||
                     (grid.periodic[1] && shape.extent[1] == grid.size[1]);
  const int lines = int(shape.extent[0] * shape.extent[1]);
  const Corner corner = corner_of(shape, patches[run.row]);
  const auto add = [&](Index u, Index v, T entry) { factor[v * pitch + u - v] += entry; };
  ROLLED
  for (int turn = 0; turn < (wraps ? blocks : 1); ++turn) {
    SHARE(k, wraps ? lines : lines * blocks) {
      const int block = wraps ? turn : k / lines;
      gather_couplings(grid, shape, a, corner, k % lines, block, add);
    }
    run.wait();
  }
  SHARED T diagonal[MOST_UNKNOWNS];
  SHARE(u, unknowns) diagonal[u] = factor[u * pitch];

  // The members form a table, whose rows go along the columns that a pivot changes.
  constexpr int across = decltype(run)::size > 32 ? 32 : 1;
  constexpr int down = decltype(run)::size / across;
  const auto inverse_pivot = [&](int u) {
    return is_frozen(factor[u * pitch], diagonal[u]) ? T(0) : 1 / factor[u * pitch];
  };
  ROLLED
  for (int u = 0; u < unknowns; ++u) {
    run.wait();
    T* column = factor + u * pitch;
    const T inverse = inverse_pivot(u);
    const int length = lesser(pitch, unknowns - u);
    ROLLED
    for (int k = 1 + run.member / across; k < length; k += down) {
      const T multiplier = column[k] * inverse;
      ROLLED
      for (int j = k + run.member % across; j < length; j += across)
        column[k * pitch + j - k] -= column[j] * multiplier;
    }
  }
  run.wait();
  SHARE(u, unknowns) factor[u * pitch] = inverse_pivot(u);
}

// Solves for the residual b - A x on the listed patches, and adds the result to x. Rows are patches
// x channels.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL relax_team_patches(Team<192> run, Layout grid, Patches shape, const T* a, const T* factors,
                          const Index* patches, const T* b, T* x) {
  const int unknowns = int(shape.unknowns);
  const int pitch = int(shape.band) + 1;
  const int lines = int(shape.extent[0] * shape.extent[1]);
  const int width = int(shape.extent[1]);
  const Index channel = run.row % grid.channels;
  const T* factor = factors + run.row / grid.channels * unknowns * pitch;
  const Corner corner = corner_of(shape, patches[run.row / grid.channels]);
  // Calls visit(line, column, place in a vector) if unknown u is on the grid.
  const auto at_node = [&](int u, auto visit) {
    const Line line = shifted(grid, corner.line, u % lines / width, u % lines % width);
    const Index column = node_at(corner.column + u / lines, grid.size[2], grid.periodic[2]);
    if (column >= 0 && exists(line))
      visit(line, column, vector_at(grid, number_of(grid, line), channel) + column);
  };

  SHARED T y[MOST_UNKNOWNS], inverse[MOST_UNKNOWNS];
  SHARE(u, unknowns) {
    inverse[u] = factor[u * pitch];
    y[u] = 0;
    at_node(u, [&](Line line, Index column, Index place) {
      T product;
      row_products<R, 1>(grid, a, x, line, channel, column, 1, &product, EveryLine());
      y[u] = b[place] - product;
    });
  }
  // Forward, a column of C takes its share off the unknowns after it; backward, a row of C off
  // those before.
  ROLLED
  for (int u = 0; u < unknowns; ++u) {
    run.wait();
    SHARE(j, lesser(pitch, unknowns - u) - 1)
    y[u + j + 1] -= factor[u * pitch + j + 1] * (y[u] * inverse[u]);
  }
  ROLLED
  for (int u = unknowns - 1; u > 0; --u) {
    run.wait();
    SHARE(j, lesser(pitch - 1, u))
    y[u - j - 1] -= factor[(u - j - 1) * pitch + j + 1] * (y[u] * inverse[u]);
  }
  run.wait();
  SHARE(u, unknowns) at_node(u, [&](Line, Index, Index place) { x[place] += y[u] * inverse[u]; });
}
