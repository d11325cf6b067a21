// Repeatable pseudo-random numbers and spatial blocks, for cross-validation.
#pragma once
#include "binning.h"

// The finaliser of SplitMix64.
DEVICE unsigned long long scrambled(unsigned long long key) {
  key = (key + 1) * 0x9e3779b97f4a7c15ull;
  key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9ull;
  key = (key ^ key >> 27) * 0x94d049bb133111ebull;
  return key ^ key >> 31;
}

// uniform[row, j] in [0, 1) depends on keys[j] (or j, if they are null) and seed + row alone.
KERNEL hash_uniform(Run<2048> run, const Index* keys, Index count, Index seed, double* uniform) {
  const unsigned long long stream = scrambled(seed + run.row);
  for (Index j = run.column; j < run.column + run.count; ++j)
    uniform[run.row * count + j] = double(scrambled(stream + (keys ? keys[j] : j)) >> 11) * 0x1p-53;
}

// The block, `side` cells wide, that holds each sample, in C order among `cells / side + 1` on each
// axis. Blocks are offset by a fraction of a cell, so that round-off moves no sample on a node.
KERNEL block_numbers(Run<2048> run, Domain domain, Index count, const double* positions, Index side,
                     Index* blocks) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    Index block = 0;
    UNROLL for (int axis = 0; axis < 3; ++axis) {
      if (axis < 3 - domain.axes) continue;
      const double position = positions[(axis + domain.axes - 3) * count + j] + 0.38196601125;
      block = block * (domain.cells[axis] / side + 1) + Index(position / double(side));
    }
    blocks[j] = block;
  }
}
