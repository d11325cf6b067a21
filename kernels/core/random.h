// Repeatable pseudo-random numbers, as a hash of a key.
#pragma once
#include "core/common.h"

// One step of SplitMix64 (Steele, Lea and Flood), with its published constants.
DEVICE unsigned long long scrambled(unsigned long long key) {
  key = (key + 1) * 0x9e3779b97f4a7c15ull;
  key = (key ^ (key >> 30)) * 0xbf58476d1ce4e5b9ull;
  key = (key ^ (key >> 27)) * 0x94d049bb133111ebull;
  return key ^ (key >> 31);
}

// The top 53 bits as a number in [0, 1).
DEVICE double unit_interval(unsigned long long bits) { return double(bits >> 11) * 0x1p-53; }

// uniform[row][j] in [0, 1) depends on keys[j] (or j, if they are null) and on seed + row alone.
// Columns are the `count` values of j.
KERNEL hash_uniform(Run<2048> run, const Index* keys, Index count, Index seed, double* uniform) {
  const unsigned long long stream = scrambled(seed + run.row);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index key = keys ? keys[j] : j;
    uniform[run.row * count + j] = unit_interval(scrambled(stream + key));
  }
}
