// Gauss-Seidel on overlapping boxes of nodes, each solved by banded Cholesky.
//
// Unknown u of a patch is (column in the patch) * (lines in the patch) + (line in the patch).
// The kernels here suit a CPU, and those of team_patches.h a GPU.
// Factors and right-hand sides are interleaved over TILE patches, so that neighbouring work items
// read neighbouring addresses:
//   factors: [tile][unknown][band + 1][TILE], the diagonal last and inverted
//   work:    [channel][tile][unknown][TILE]
#pragma once
#include "banded/elimination.h"
#include "multigrid/stencil.h"

constexpr int TILE = LANES;

RECORD Patches {
  Index extent[3];  // the nodes of a patch along z, y and x
  Index stride[3];  // from one patch to the next
  Index places[3];  // candidate patches on each axis; a patch is named by its place in C order
  Index band;       // diagonals below the main one, in a patch's matrix
  Index unknowns;
};

// The first node of a patch.
struct Corner {
  Line line;
  Index column;
};

DEVICE Corner corner_of(const Patches& shape, Index patch) {
  const Index row = patch / shape.places[2];
  return {{row / shape.places[1] * shape.stride[0], row % shape.places[1] * shape.stride[1]},
          patch % shape.places[2] * shape.stride[2]};
}

// choice[patch] = the colour of each candidate, or `unused` where point sweeps will do. A patch
// pays where the vector `need` reaches `enough` at some node, unless its least value in the patch
// exceeds `evenness` times its largest. With a null `need` every patch pays. Columns are
// candidates.
template <class T>
KERNEL choose_patches(Run<16> run, Layout grid, Patches shape, Colours colours, const T* need,
                      double enough, double evenness, Index unused, Index* choice) {
  for (int k = 0; k < run.count; ++k) {
    const Index patch = run.column + k;
    const Corner corner = corner_of(shape, patch);
    const T none_yet = 1e30;
    T least = none_yet;
    T largest = 0;
    for (Index z = 0; need && z < shape.extent[0]; ++z) {
      for (Index y = 0; y < shape.extent[1]; ++y) {
        const Line line = shifted(grid, corner.line, z, y);
        if (!exists(line)) continue;
        const bool at_end = line.z < grid.radius[0] || line.z >= grid.size[0] - grid.radius[0] ||
                            line.y < grid.radius[1] || line.y >= grid.size[1] - grid.radius[1];
        const T* values = need + vector_at(grid, number_of(grid, line), 0);
        for (Index x = 0; x < shape.extent[2]; ++x) {
          const Index i = node_at(corner.column + x, grid.size[2], grid.periodic[2]);
          if (i < 0) break;
          // A coefficient at an end has too little support to say how even the data are.
          const bool inner = !at_end && i >= grid.radius[2] && i < grid.size[2] - grid.radius[2];
          if (inner) least = lesser(least, values[i]);
          largest = greater(largest, values[i]);
        }
      }
    }
    const bool uneven = least == none_yet || least <= evenness * largest;
    const bool pays = !need || (largest >= enough && uneven);
    const Index z = along(colours, 0).colour_of(corner.line.z / shape.stride[0]);
    const Index y = along(colours, 1).colour_of(corner.line.y / shape.stride[1]);
    const Index x = along(colours, 2).colour_of(corner.column / shape.stride[2]);
    choice[patch] = pays ? (z * colours.count[1] + y) * colours.count[2] + x : unused;
  }
}

// Where offset d from place k of a patch lands in it, or -1. Only a whole ring wraps onto itself.
DEVICE Index place_in_patch(const Layout& grid, const Patches& shape, int axis, Index k, Index d) {
  const Index extent = shape.extent[axis];
  return node_at(k + d, extent, grid.periodic[axis] && extent == grid.size[axis]);
}

// Calls add(u, v, entry), with u >= v, for the couplings of line `own` of a patch with one block of
// lines.
template <class T, class Add>
DEVICE void gather_couplings(const Layout& grid, const Patches& shape, const T* a, Corner corner,
                             Index own, Index block, Add add) {
  const Index lines = shape.extent[0] * shape.extent[1];
  const Index radius = grid.radius[2];
  const Index z = int(own) / int(shape.extent[1]);
  const Index y = own - z * shape.extent[1];
  const Line line = shifted(grid, corner.line, z, y);
  const Line offset = offset_of(grid, block);
  const Index other_z = place_in_patch(grid, shape, 0, z, offset.z);
  const Index other_y = place_in_patch(grid, shape, 1, y, offset.y);
  if (!exists(line) || other_z < 0 || other_y < 0) return;
  const T* entries = a + stencil_at(grid, number_of(grid, line), block);
  for (Index x = 0; x < shape.extent[2]; ++x) {
    const Index i = node_at(corner.column + x, grid.size[2], grid.periodic[2]);
    if (i < 0) break;
    for (Index d = block ? -radius : 0; d <= radius; ++d) {
      const Index other_x = place_in_patch(grid, shape, 2, x, d);
      if (other_x < 0) continue;
      const Index u = x * lines + own;
      const Index v = other_x * lines + other_z * shape.extent[1] + other_y;
      add(greater(u, v), lesser(u, v), entries[d * grid.pitch + i]);
    }
  }
}

// An unknown whose pivot is lost to round-off, or that lies off the grid, is frozen, which keeps
// the smoother positive semidefinite. `entry` is the matrix's own.
template <class T>
DEVICE bool is_frozen(T pivot, T entry) {
  const T round_off = sizeof(T) == 4 ? 2e-6 : 1e-14;  // some tens of epsilon
  return !(pivot > round_off * entry);
}

// The Cholesky factors of the `count` listed patches of the stencil a.
// Columns are patches, rounded up to whole tiles.
template <class T>
KERNEL factor_patches(Run<TILE> run, Layout grid, Patches shape, const T* a, const Index* patches,
                      Index count, T* factors) {
  const Index band = shape.band;
  const Index size = shape.unknowns * (band + 1);
  T* tile = factors + run.column / TILE * size * TILE + run.column % TILE;
  for (Index k = 0; k < size; ++k) {
    EACH(i, WIDTH) tile[k * TILE + i] = 0;
  }
  for (int i = 0; i < count_below(run, count); ++i) {
    const Corner corner = corner_of(shape, patches[run.column + i]);
    const auto add = [&](Index u, Index v, T entry) {
      cholesky_row(tile + i, band, u)[v * TILE] += entry;
    };
    for (Index own = 0; own < shape.extent[0] * shape.extent[1]; ++own) {
      for (Index block = 0; block < grid.blocks; ++block)
        gather_couplings(grid, shape, a, corner, own, block, add);
    }
  }
  factor_cholesky<WIDTH>(shape.unknowns, band, tile, [&](int, T pivot, T entry) {
    return is_frozen(pivot, entry) ? 0 : 1 / T(sqrt(pivot));
  });
}

// work = b - A x on the listed patches; it has room for so many `tiles` of each channel.
// Rows are patches x channels x lines of a patch; columns are those of a patch.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL patch_residuals(Run<32> run, Layout grid, Patches shape, const T* a, const T* b, const T* x,
                       const Index* patches, Index tiles, T* work) {
  const Index lines = shape.extent[0] * shape.extent[1];
  const Index own = run.row % lines;
  const Index channel = run.row / lines % grid.channels;
  const Index k = run.row / (lines * grid.channels);
  const Corner corner = corner_of(shape, patches[k]);
  const Line line = shifted(grid, corner.line, own / shape.extent[1], own % shape.extent[1]);
  T* out = work +
           ((channel * tiles + k / TILE) * shape.unknowns + run.column * lines + own) * TILE +
           k % TILE;
  for (int done = 0, count; done < run.count; done += count) {  // in two pieces across a seam
    const Index column = node_at(corner.column + run.column + done, grid.size[2], grid.periodic[2]);
    count = run.count - done;
    if (column < 0 || !exists(line)) {
      for (int i = 0; i < count; ++i) out[(done + i) * lines * TILE] = 0;
      continue;
    }
    count = int(lesser<Index>(count, grid.size[2] - column));
    T sum[WIDTH];
    row_products<R, WIDTH>(grid, a, x, line, channel, column, count, sum, EveryLine());
    const T* given = b + vector_at(grid, number_of(grid, line), channel) + column;
    for (int i = 0; i < count; ++i) out[(done + i) * lines * TILE] = given[i] - sum[i];
  }
}

// Solves for the residuals in `work` and adds the result to x. Rows are channels; columns are
// patches, rounded up to whole tiles.
template <class T>
KERNEL solve_patches(Run<TILE> run, Layout grid, Patches shape, const T* factors,
                     const Index* patches, Index count, Index tiles, T* work, T* x) {
  const Index band = shape.band;
  const Index unknowns = shape.unknowns;
  const Index number = run.column / TILE;
  const T* tile = factors + number * unknowns * (band + 1) * TILE + run.column % TILE;
  T* y = work + (run.row * tiles + number) * unknowns * TILE + run.column % TILE;
  substitute_cholesky<WIDTH, 1>(unknowns, band, tile, y, TILE, WIDTH);
  const Index lines = shape.extent[0] * shape.extent[1];
  for (int i = 0; i < count_below(run, count); ++i) {
    const Corner corner = corner_of(shape, patches[run.column + i]);
    for (Index z = 0, own = 0; z < shape.extent[0]; ++z) {
      for (Index y_place = 0; y_place < shape.extent[1]; ++y_place, ++own) {
        const Line line = shifted(grid, corner.line, z, y_place);
        if (!exists(line)) continue;
        T* values = x + vector_at(grid, number_of(grid, line), run.row);
        for (Index place = 0; place < shape.extent[2]; ++place) {
          const Index column = node_at(corner.column + place, grid.size[2], grid.periodic[2]);
          if (column >= 0) values[column] += y[(place * lines + own) * TILE + i];
        }
      }
    }
  }
}
