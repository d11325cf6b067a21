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
// `windows` along each axis. One in `rarity` of those keeps its samples `boost` times as readily,
// so that a subset shows short distances too. A sample that cannot be used has the rank 2.
// Columns are the rows of points[row][axis].
KERNEL subset_ranks(Run<2048> run, Domain domain, const double* points, const double* weights,
                    const bool* missing, Index windows, Index rarity, Index boost, Index seed,
                    double* ranks) {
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
    const bool boosted = scrambled(window) % rarity == 0;
    ranks[j] = usable ? unit_interval(scrambled(stream + j)) / (boosted ? boost : 1) : 2;
  }
}

// The samples in the frame of the neighbourhoods, as a table of blocks that is not in order yet.
// They lie at matrix position - origin. `in_cube` has the same positions times `to_cube`, from
// `corner` on. Columns are the `count` samples.
RECORD Frame {
  double matrix[9];  // 3 x 3
  double origin[3];
  double to_cube;
  double corner;
  double weight_factor;
};

KERNEL frame_samples(Run<512> run, Frame frame, Index axes, Index channels, Index count,
                     const double* positions, const double* weights, const double* values,
                     double* table, double* in_cube) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    UNROLL
    for (int k = 0; k < 3; ++k) {
      if (k >= axes) continue;
      double place = -frame.origin[k];
      UNROLL
      for (int axis = 0; axis < 3; ++axis)
        if (axis < axes) place += frame.matrix[3 * k + axis] * positions[axis * count + j];
      table[k * count + j] = place;
      in_cube[k * count + j] = place * frame.to_cube + frame.corner;
    }
    table[(axes + WEIGHT) * count + j] = (weights ? weights[j] : 1) * frame.weight_factor;
    table[(axes + SPREAD) * count + j] = 0;
    for (Index channel = 0; channel < channels; ++channel)
      table[(axes + VALUES + channel) * count + j] = values[channel * count + j];
  }
}

// levels[j] is the last level on which the sample order[j] starts a block, or -1 for none. On level
// n, the keys have lost n bits for each axis. Columns are samples.
KERNEL last_levels(Run<2048> run, Index axes, Index top, const Index* keys, const Index* order,
                   Index* levels) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    Index level = j == 0 ? top : -1;
    for (Index change = j == 0 ? 0 : keys[order[j]] ^ keys[order[j - 1]]; change; change >>= axes)
      ++level;
    levels[j] = level;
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

// Joins the `parts` columns of a table into the `count` blocks of a coarser one, and gives those
// their keys. Blocks start at the sorted samples starts[j], and the parts at fine_starts. If that
// is null, the parts are the samples themselves, in which the sorted one k is order[k]. Columns are
// blocks.
KERNEL join_blocks(Run<512> run, Index axes, Index channels, const Index* sample_keys,
                   const Index* order, Index dropped_bits, const Index* fine_starts, Index parts,
                   const double* fine, const Index* starts, Index count, double* coarse,
                   Index* keys) {
  const double* weights = fine + (axes + WEIGHT) * parts;
  const auto first_part = [&](Index j) {
    if (j == count) return parts;
    return fine_starts ? first_not_below(fine_starts, parts, starts[j]) : starts[j];
  };
  const auto column_of = [&](Index part) { return fine_starts ? part : order[part]; };
  Index end = first_part(run.column);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index first = end;
    end = first_part(j + 1);
    double weight = 0;
    for (Index k = first; k < end; ++k) weight += weights[column_of(k)];
    const double per_weight = 1 / weight;
    double spread = 0;
    for (Index row = 0; row < axes + VALUES + channels; ++row) {
      const double* entries = fine + row * parts;
      double mean = 0;
      for (Index k = first; k < end; ++k)
        mean += weights[column_of(k)] * per_weight * entries[column_of(k)];
      coarse[row * count + j] = mean;
      for (Index k = first; row < axes && k < end; ++k) {
        const double offset = entries[column_of(k)] - mean;
        spread += weights[column_of(k)] * per_weight * offset * offset;
      }
    }
    coarse[(axes + WEIGHT) * count + j] = weight;
    coarse[(axes + SPREAD) * count + j] += spread;
    keys[j] = sample_keys[order[starts[j]]] >> dropped_bits;
  }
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

// 1 if the nearest few lie on a line through the target, and down to 1 / axes. The squares of the
// eigenvalues of their moments add up to the square of their sum only if one has it all.
DEVICE double straightness(const Nearest& nearest, Index axes, Index count, const double* table,
                           Index target) {
  constexpr int few = 4;
  double trace = 0, squares = 0;
  for (const double* a = table; a < table + axes * count; a += count) {
    for (const double* b = table; b < table + axes * count; b += count) {
      double moment = 0;
      for (int k = 0; k < lesser(few, nearest.found); ++k)
        moment += (a[nearest.block[k]] - a[target]) * (b[nearest.block[k]] - b[target]);
      squares += moment * moment;
      trace += a == b ? moment : 0;
    }
  }
  return squares / (trace * trace);
}

// For `targets` of a table's `count` blocks, evenly spaced in its order, finds the nearest others.
// Blocks are `side` wide, and keys[j] is the place of block j in Z-order. The result is
// members[row of the table][member][group], from group `first` of `groups` on. The target is the
// last member, and coordinates are relative to it. shape[0][group] is the distance of the farthest,
// and shape[1][group] the `straightness` of the nearest few.
// Columns are targets.
KERNEL gather_neighbourhoods(Run<16> run, Index axes, Index channels, Index neighbours,
                             const Index* keys, double side, Index count, const double* table,
                             Index targets, Index first, Index groups, double* members,
                             double* shape) {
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
    shape[first + j] = sqrt(nearest.square[neighbours - 1]);
    shape[groups + first + j] = straightness(nearest, axes, count, table, target);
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
