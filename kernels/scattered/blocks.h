// Which samples lie close together, for the choice of smoothing. Each kernel takes one row, with a
// column for each of the `count` sorted samples.
#pragma once
#include "scattered/binning.h"

// blocks[j] = the block, `side` cells wide, that holds sample j, in C order among `cells / side +
// 1` on each axis.
KERNEL block_numbers(Run<2048> run, Domain domain, Index count, const double* positions, Index side,
                     Index* blocks) {
  // Samples often lie on nodes, or at simple fractions of a cell, where round-off could move them
  // between blocks. Edges at the golden section of a cell are far from all of those.
  constexpr double edge_offset = 0.38196601125;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    Index block = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (!has_axis(domain, axis)) continue;
      const double position = positions[own_axis(domain, axis) * count + j] + edge_offset;
      block = block * (domain.cells[axis] / side + 1) + Index(position / double(side));
    }
    blocks[j] = block;
  }
}

// keys[j] = the place of sample j along a Z-order curve: the bits of its coordinates, interleaved.
KERNEL z_order_keys(Run<2048> run, Domain domain, Index count, const double* positions,
                    Index* keys) {
  const int bits = domain.axes == 1 ? 50 : 20;  // for each axis; all must fit one Index
  const Index longest = greater(domain.cells[0], greater(domain.cells[1], domain.cells[2]));
  const double steps_per_cell = double((Index(1) << bits) - 1) / double(longest);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    Index key = 0;
    for (Index axis = 0; axis < domain.axes; ++axis) {
      const Index steps = Index(positions[axis * count + j] * steps_per_cell);
      ROLLED
      for (int bit = 0; bit < bits; ++bit) key |= (steps >> bit & 1) << (bit * domain.axes + axis);
    }
    keys[j] = key;
  }
}
