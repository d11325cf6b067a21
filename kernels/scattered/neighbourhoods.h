// Means of samples over blocks of every size, and the neighbourhoods in which they predict each
// other. The choice of the model works on these.
//
// A table of blocks has a column for each block that is occupied, in Z-order. Its rows are the
// coordinates of the centroid, then the fields below, the last of which has a row for each channel.
#pragma once
#include "core/random.h"
#include "scattered/binning.h"

// SPREAD is the mean square distance of a block's samples from their centroid.
enum BlockField { WEIGHT, SPREAD, VALUES };

constexpr int MOST_NEIGHBOURS = 24;

// ranks[j] orders the samples for a subset: the lowest are kept. The bounds are cut into so many
// `windows` along each axis. One in `boost` of those keeps its samples `boost` times as readily,
// so that a subset shows short distances too. A sample that cannot be used has the rank 2.
// Columns are the rows of points[row][axis].
KERNEL subset_ranks(Run<2048> run, Domain domain, const double* points, const double* weights,
                    const bool* missing, Index windows, Index boost, Index seed, double* ranks) {
  const unsigned long long stream = scrambled(seed);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    bool usable = !(missing && missing[j]) && !(weights && weights[j] == 0);
    Index window = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (!has_axis(domain, axis)) continue;
      const double x = points[j * domain.axes + own_axis(domain, axis)];
      const double low = domain.low[axis];
      const double high = domain.high[axis];
      double share = (x - low) / (high - low);
      if (domain.periodic[axis])
        share -= floor(share);
      else
        usable &= x >= low - domain.slack[axis] && x <= high + domain.slack[axis];
      window = window * windows + Index(clamped(share * windows, 0.0, windows - 1.0));
    }
    const bool boosted = scrambled(window) % boost == 0;
    ranks[j] = usable ? unit_interval(scrambled(stream + j)) / (boosted ? boost : 1) : 2;
  }
}

// Joins the columns of a table from starts[j] to starts[j + 1] into column j of the next.
// Columns are the `count` blocks of that one.
KERNEL join_blocks(Run<512> run, Index axes, Index channels, const Index* starts, Index parts,
                   const double* fine, Index count, double* coarse) {
  const double* weights = fine + (axes + WEIGHT) * parts;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index first = starts[j];
    const Index end = j + 1 < count ? starts[j + 1] : parts;
    double weight = 0;
    for (Index k = first; k < end; ++k) weight += weights[k];
    double spread = 0;
    for (Index row = 0; row < axes + VALUES + channels; ++row) {
      const double* entries = fine + row * parts;
      double mean = 0;
      for (Index k = first; k < end; ++k) mean += weights[k] / weight * entries[k];
      coarse[row * count + j] = mean;
      for (Index k = first; row < axes && k < end; ++k)
        spread += weights[k] / weight * (entries[k] - mean) * (entries[k] - mean);
    }
    coarse[(axes + WEIGHT) * count + j] = weight;
    coarse[(axes + SPREAD) * count + j] += spread;
  }
}

// The first of the sorted keys that is not below `key`.
DEVICE Index first_not_below(const Index* keys, Index count, Index key) {
  Index low = 0;
  while (count > 0) {
    const Index half = count / 2;
    const bool is_beyond = keys[low + half] < key;
    low += is_beyond ? half + 1 : 0;
    count = is_beyond ? count - half - 1 : half;
  }
  return low;
}

// The Z-order key of one of the 3 ^ axes cells around a cell, or -1 if it has a negative
// coordinate. Each coordinate is stepped in place, with its carries passing over the others' bits.
DEVICE Index adjacent_cell(Index key, int axes, int which) {
  const Index first_axis_bits = axes == 2 ? 0x0555555555555555ll : 0x1249249249249249ll;
  Index adjacent = 0;
  for (int axis = 0; axis < axes; ++axis, which /= 3) {
    const Index mask = first_axis_bits << axis;
    Index bits = key & mask;
    if (which % 3 == 1 && bits == 0) return -1;
    if (which % 3 == 1) bits = (bits - 1) & mask;
    if (which % 3 == 2) bits = ((bits | ~mask) + 1) & mask;
    adjacent |= bits;
  }
  return adjacent;
}

// The nearest so far, nearest first.
struct Nearest {
  int wanted, found;
  Index block[MOST_NEIGHBOURS];
  double square[MOST_NEIGHBOURS];  // of the distance

  DEVICE void offer(Index candidate, double its_square) {
    if (found == wanted && its_square >= square[found - 1]) return;
    int place = found < wanted ? found++ : found - 1;
    for (; place > 0 && square[place - 1] > its_square; --place) {
      block[place] = block[place - 1];
      square[place] = square[place - 1];
    }
    block[place] = candidate;
    square[place] = its_square;
  }
};

// For `targets` of a table's `count` blocks, evenly spaced in its order, finds the nearest others.
// Blocks are `side` wide, and keys[j] is the place of block j in Z-order. The result is
// members[row of the table][member][group], from group `first` of `groups` on. The target is the
// last member, and coordinates are relative to it. reach[group] is the distance of the farthest.
// Columns are targets.
KERNEL gather_neighbourhoods(Run<16> run, Index axes, Index channels, Index neighbours,
                             const Index* keys, double side, Index count, const double* table,
                             Index targets, Index first, Index groups, double* members,
                             double* reach) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index target = (2 * j + 1) * count / (2 * targets);
    Nearest nearest;
    nearest.wanted = int(neighbours);
    // Searches the cells around the target's, in ever larger cells, until none beyond can be
    // nearer.
    for (int doublings = 1;; ++doublings) {
      const int shift = doublings * int(axes);
      Index seen = 0;
      nearest.found = 0;
      for (int which = 0; which < (axes == 2 ? 9 : 27); ++which) {
        const Index cell = adjacent_cell(keys[target] >> shift, int(axes), which);
        if (cell < 0) continue;
        Index k = first_not_below(keys, count, cell << shift);
        for (; k < count && keys[k] >> shift == cell; ++k, ++seen) {
          double square = 0;
          for (Index axis = 0; axis < axes; ++axis) {
            const double offset = table[axis * count + k] - table[axis * count + target];
            square += offset * offset;
          }
          // Ties are common on lattices, and round-off must not be what breaks them.
          if (k != target) nearest.offer(k, square * (1 + 1e-5 * unit_interval(scrambled(k))));
        }
      }
      const double searched = side * double(Index(1) << doublings);
      const bool is_full = nearest.found == nearest.wanted;
      if (seen == count || (is_full && nearest.square[neighbours - 1] <= searched * searched))
        break;
    }
    reach[first + j] = sqrt(nearest.square[neighbours - 1]);
    for (Index row = 0; row < axes + VALUES + channels; ++row) {
      const double* entries = table + row * count;
      const double origin = row < axes ? entries[target] : 0;
      for (Index member = 0; member <= neighbours; ++member) {
        const Index block = member < neighbours ? nearest.block[member] : target;
        members[(row * (neighbours + 1) + member) * groups + first + j] = entries[block] - origin;
      }
    }
  }
}
