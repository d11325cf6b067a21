// A tree over samples, and the neighbourhoods in it from which the choice of a model predicts them.
//
// Samples are sorted along a Z-order curve, so every box of the tree is a range of them, and the
// tree is never stored. A key is a sample's place on that curve, above ROW_BITS that make it
// unique.
//
// A table has a column for each sample or block of samples. Its rows are the coordinates of the
// centroid, then the fields below, the last of which has a row for each channel.
#pragma once
#include "core/random.h"
#include "scattered/binning.h"

// SPREAD is the mean square distance of a block's samples from their centroid.
enum BlockField { WEIGHT, SPREAD, VALUES };

constexpr int ROW_BITS = 17;
constexpr int PLACE_BITS = 45;

// After its samples, a tree's table has the means of each FAN of them, and so on for TIERS tiers.
constexpr int FAN = 16;
constexpr int TIERS = 3;

RECORD Tree {
  Index axes;
  Index rows;   // of the table
  Index count;  // of the samples
  Index pitch;  // the columns of the table
  double unit;  // the side of the smallest box
};

// ranks[j] orders the samples for a subset: the lowest are kept. The bounds are cut into so many
// `windows` along each axis, and a rank is random below the share of its window that is nearer the
// centre. So a subset has every sample near the centres, and ever fewer further out. A sample that
// cannot be used has the rank 2. Columns are the rows of points[row][axis].
KERNEL subset_ranks(Run<2048> run, Domain domain, const double* points, const double* weights,
                    const bool* missing, Index windows, Index seed, double* ranks) {
  const unsigned long long stream = scrambled(seed);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    bool usable = !(missing && missing[j]) && !(weights && weights[j] == 0);
    double off_centre = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (!has_axis(domain, axis)) continue;
      const double x = points[j * domain.axes + own_axis(domain, axis)];
      const double low = domain.low[axis];
      const double high = domain.high[axis];
      if (!domain.periodic[axis])
        usable &= x >= low - domain.slack[axis] && x <= high + domain.slack[axis];
      const double place = (x - low) / (high - low) * windows;
      off_centre = greater(off_centre, magnitude(2 * (place - floor(place)) - 1));
    }
    // The larger of two draws: the chance to be kept then falls with the square of that share, and
    // half of a subset lies where it has every sample.
    double rank = greater(unit_interval(scrambled(stream + 2 * j)),
                          unit_interval(scrambled(stream + 2 * j + 1)));
    for (Index axis = 0; axis < domain.axes; ++axis) rank *= off_centre;
    ranks[j] = usable ? rank : 2;
  }
}

// Takes a position x to the tree's coordinates, matrix x - origin, none of which is negative.
RECORD Frame {
  double matrix[9];  // 3 x 3
  double origin[3];
};

DEVICE double framed(const Frame& frame, const Tree& tree, const double* positions, Index j,
                     int axis) {
  double place = -frame.origin[axis];
  UNROLL
  for (int k = 0; k < 3; ++k)
    if (k < tree.axes) place += frame.matrix[3 * axis + k] * positions[k * tree.count + j];
  return place;
}

// The low bits of a number, with axes - 1 zeros after each. It is done by halves: each step moves
// the upper half of every group of bits.
DEVICE Index spread_bits(Index bits, Index axes) {
  if (axes == 2) {
    bits = (bits | bits << 16) & 0x0000ffff0000ffffll;
    bits = (bits | bits << 8) & 0x00ff00ff00ff00ffll;
    bits = (bits | bits << 4) & 0x0f0f0f0f0f0f0f0fll;
    bits = (bits | bits << 2) & 0x3333333333333333ll;
    bits = (bits | bits << 1) & 0x5555555555555555ll;
  } else if (axes == 3) {
    bits = (bits | bits << 16) & 0x0000ff0000ffll;
    bits = (bits | bits << 8) & 0x00f00f00f00fll;
    bits = (bits | bits << 4) & 0x0c30c30c30c3ll;
    bits = (bits | bits << 2) & 0x249249249249ll;
  }
  return bits;
}

// The keys of positions[axis][j], not yet sorted. Columns are samples.
KERNEL tree_keys(Run<2048> run, Tree tree, Frame frame, const double* positions, Index* keys) {
  const double last = double((Index(1) << PLACE_BITS / tree.axes) - 1);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    Index place = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (axis >= tree.axes) continue;
      const double steps = framed(frame, tree, positions, j, axis) / tree.unit;
      place |= spread_bits(Index(clamped(steps, 0.0, last)), tree.axes) << axis;
    }
    keys[j] = place << ROW_BITS | j;
  }
}

// How many of its low bits hold all of a number, which is not negative.
DEVICE int bit_length(Index bits) {
  int length = 0;
  UNROLL
  for (int step = 32; step > 0; step /= 2)
    if (bits >> (length + step - 1)) length += step;
  return length;
}

// Fills the samples' columns of the table, in the order of the sorted keys. On level n > 0, a block
// is a box whose places differ only in the last (n - 1) `level_bits` bits, and on level 0 a single
// sample. levels[j] is the last level on which sample j starts a block. Columns are samples.
KERNEL fill_tree(Run<1024> run, Tree tree, Frame frame, const Index* keys, const double* positions,
                 const double* weights, double weight_factor, const double* values,
                 Index level_bits, double* table, Index* levels) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index from = keys[j] & ((1 << ROW_BITS) - 1);
    UNROLL
    for (int axis = 0; axis < 3; ++axis)
      if (axis < tree.axes)
        table[axis * tree.pitch + j] = framed(frame, tree, positions, from, axis);
    double* fields = table + tree.axes * tree.pitch + j;
    fields[WEIGHT * tree.pitch] = (weights ? weights[from] : 1) * weight_factor;
    fields[SPREAD * tree.pitch] = 0;
    for (Index row = VALUES; row < tree.rows - tree.axes; ++row)
      fields[row * tree.pitch] = values[(row - VALUES) * tree.count + from];
    const int changed = j == 0 ? PLACE_BITS : bit_length((keys[j] ^ keys[j - 1]) >> ROW_BITS);
    levels[j] = (changed + int(level_bits) - 1) / int(level_bits);
  }
}

// Calls `visit` on the fewest columns that hold a range of samples, out of so many tiers.
template <class Visit>
DEVICE void for_columns(const Tree& tree, int tiers, Index first, Index end, Visit visit) {
  Index offset = 0, length = tree.count;
  ROLLED
  for (int tier = 0; first < end; ++tier) {
    ROLLED
    for (; first < end && (first % FAN || tier == tiers); ++first) visit(offset + first);
    ROLLED
    for (; first < end && end % FAN; --end) visit(offset + end - 1);
    offset += length;
    length /= FAN;
    first /= FAN;
    end /= FAN;
  }
}

// Writes the block of a range of samples into a column whose rows are `pitch` apart. An empty range
// gives zeros.
DEVICE void pool(const Tree& tree, const double* table, int tiers, Index first, Index end,
                 double* block, Index pitch) {
  const double* weights = table + (tree.axes + WEIGHT) * tree.pitch;
  double weight = 0, spread = 0;
  for_columns(tree, tiers, first, end, [&](Index k) { weight += weights[k]; });
  const double per_weight = weight > 0 ? 1 / weight : 0;
  ROLLED
  for (Index row = 0; row < tree.rows; ++row) {
    if (row == tree.axes + WEIGHT) continue;
    // Sums are taken about the first sample, so that a tight block far out loses no digits.
    const double* entries = table + row * tree.pitch;
    const double start = first < end ? entries[first] : 0;
    double sum = 0, squares = 0;
    for_columns(tree, tiers, first, end, [&](Index k) {
      const double offset = entries[k] - start;
      sum += weights[k] * offset;
      squares += weights[k] * offset * offset;
    });
    sum *= per_weight;
    block[row * pitch] = start + sum;
    if (row < tree.axes) spread += greater(squares * per_weight - sum * sum, 0.0);
  }
  block[(tree.axes + WEIGHT) * pitch] = weight;
  block[(tree.axes + SPREAD) * pitch] += spread;
}

// Fills the columns of one tier of the table, which start at `offset` and hold `span` samples each.
KERNEL pool_tier(Run<256> run, Tree tree, Index tier, Index span, Index offset, double* table) {
  for (Index j = run.column; j < run.column + run.count; ++j)
    pool(tree, table, int(tier) - 1, j * span, (j + 1) * span, table + offset + j, tree.pitch);
}

// blocks[row][j] is the block of the samples from ranges[0][j] to ranges[1][j]. Columns are the
// `count` ranges.
KERNEL pool_ranges(Run<256> run, Tree tree, const double* table, const Index* ranges, Index count,
                   double* blocks) {
  for (Index j = run.column; j < run.column + run.count; ++j)
    pool(tree, table, TIERS, ranges[j], ranges[count + j], blocks + j, count);
}

// A box of the tree, as seen from some place.
struct Box {
  int first, end;         // of its samples
  int doublings;          // from the tree's unit to its longest side; -1 if its samples coincide
  float nearest, middle;  // the distances of its nearest point and of its centre

  DEVICE bool holds(const Box& other) const { return first <= other.first && other.end <= end; }
};

// Walks through the boxes of a tree, nearest first.
struct Walk {
  static constexpr int capacity = 96;
  const Tree& tree;
  const Index* keys;
  const double* table;
  double place[3];
  int waiting;
  Box boxes[capacity];  // the farthest first

  DEVICE Box box_of(int first, int end) const {
    const int bits = bit_length((keys[first] ^ keys[end - 1]) >> ROW_BITS), axes = int(tree.axes);
    double nearest = 0, middle = 0;
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (axis >= axes) continue;
      double centre = table[axis * tree.pitch + first], half = 0;
      if (bits > 0) {
        const int shift = (bits - axis + axes - 1) / axes;
        half = tree.unit * double(Index(1) << shift) / 2;
        centre = double(2 * (Index(centre / tree.unit) >> shift) + 1) * half;
      }
      const double offset = magnitude(centre - place[axis]), gap = greater(offset - half, 0.0);
      nearest += gap * gap;
      middle += offset * offset;
    }
    const int doublings = bits > 0 ? (bits + axes - 1) / axes : -1;
    return {first, end, doublings, sqrtf(float(nearest)), sqrtf(float(middle))};
  }

  DEVICE double side_of(const Box& box) const {
    return box.doublings < 0 ? 0 : tree.unit * double(Index(1) << box.doublings);
  }

  // The first sample of the upper half of a box that has several.
  DEVICE int split_of(const Box& box) const {
    const int bit = bit_length(keys[box.first] ^ keys[box.end - 1]) - 1;
    int low = box.first, high = box.end - 1;
    ROLLED
    while (high - low > 1) {
      const int between = (low + high) / 2;
      if (keys[between] >> bit & 1)
        high = between;
      else
        low = between;
    }
    return high;
  }

  DEVICE void push(Box box) {
    if (waiting == capacity) {  // so far away that it would never be reached
      ROLLED
      for (int k = 1; k < capacity; ++k) boxes[k - 1] = boxes[k];
      --waiting;
    }
    int k = waiting++;
    ROLLED
    for (; k > 0 && boxes[k - 1].nearest < box.nearest; --k) boxes[k] = boxes[k - 1];
    boxes[k] = box;
  }

  DEVICE void open(const Box& box) {
    const int split = split_of(box);
    push(box_of(box.first, split));
    push(box_of(split, box.end));
  }

  // From a column of coordinates whose rows are `pitch` apart.
  DEVICE void start_at(const double* coordinates, Index pitch) {
    UNROLL
    for (int axis = 0; axis < 3; ++axis)
      place[axis] = axis < tree.axes ? coordinates[axis * pitch] : 0;
    waiting = 0;
    push(box_of(0, int(tree.count)));
  }

  // The nearest position that has samples, but for the one sample `ignored`.
  DEVICE Box nearest_position(int ignored) {
    for (;;) {
      const Box box = boxes[--waiting];
      if (box.doublings >= 0)
        open(box);
      else if (waiting == 0 || box.first != ignored || box.end > ignored + 1)
        return box;
    }
  }
};

// For places[axis][j]: found[0][j] is a nearest sample, found[1][j] its distance, and found[2][j]
// the distance from that sample to the next. Columns are the `count` places.
KERNEL nearest_samples(Run<16> run, Tree tree, const Index* keys, const double* table,
                       const double* places, Index count, double* found) {
  Walk walk{tree, keys, table};
  for (Index j = run.column; j < run.column + run.count; ++j) {
    walk.start_at(places + j, count);
    const Box position = walk.nearest_position(-1);
    const int sample = position.first + int(j) % (position.end - position.first);
    found[j] = sample;
    found[count + j] = position.nearest;
    walk.start_at(table + sample, tree.pitch);
    found[2 * count + j] = walk.nearest_position(sample).nearest;
  }
}

constexpr int MOST_MEMBERS = 32;

// For each of `count` samples, the ranges[first or end][member][j] of the `members` - 1 blocks that
// are nearest to it beyond radii[j]. Spare members are empty, and the last one is the target.
//
// A box is taken whole if its side is less than `opening` times its distance, or if it is a leaf:
// it has at most most_in_a_leaf[doublings + 1] samples. The target is the sample's leaf if
// `pools_target`, and else the sample alone. Columns are samples.
KERNEL find_neighbours(Run<16> run, Tree tree, const Index* keys, const double* table,
                       const Index* samples, const double* radii, Index count,
                       const Index* most_in_a_leaf, Index pools_target, double opening,
                       Index members, Index* ranges) {
  Walk walk{tree, keys, table};
  const auto is_leaf = [&](const Box& box) {
    return box.end - box.first <= most_in_a_leaf[box.doublings + 1];
  };
  const int wanted = int(members) - 1;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    walk.start_at(table + samples[j], tree.pitch);
    Box target = walk.box_of(int(samples[j]), int(samples[j]) + 1), found[MOST_MEMBERS];
    // The nearest few are halved, which shows the slopes within them.
    int taken = 0, to_halve = wanted / 4;
    ROLLED
    while (walk.waiting > 0 && taken < wanted) {
      const Box box = walk.boxes[--walk.waiting];
      const double side = walk.side_of(box);
      if (box.holds(target)) {
        if (target.holds(box) || (pools_target && is_leaf(box)))
          target = box;
        else
          walk.open(box);
      } else if (!is_leaf(box) && side > opening * greater<double>(box.middle, radii[j])) {
        walk.open(box);
      } else if (box.middle >= radii[j]) {
        if (to_halve > 0 && taken + 1 < wanted && box.doublings >= 0 && !is_leaf(box)) {
          const int split = walk.split_of(box);
          found[taken++] = {box.first, split};
          found[taken++] = {split, box.end};
          --to_halve;
        } else {
          found[taken++] = box;
        }
      }
    }
    ROLLED
    for (int member = 0; member <= wanted; ++member) {
      const Box box = member == wanted ? target : member < taken ? found[member] : Box{};
      ranges[member * count + j] = box.first;
      ranges[(members + member) * count + j] = box.end;
    }
  }
}

// The ranges[first or end][member][j] of runs of blocks that follow each other on a level. `starts`
// lists the first samples of the blocks, level after level. Run j has the blocks from runs[0][j]
// on, and its level ends before runs[1][j]; members beyond that are empty. Rows are members;
// columns are the `count` runs.
KERNEL run_ranges(Run<1024> run, Tree tree, const Index* starts, const Index* runs, Index count,
                  Index members, Index* ranges) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index block = runs[j] + run.row, end = runs[count + j];
    ranges[run.row * count + j] = block < end ? starts[block] : tree.count;
    ranges[(members + run.row) * count + j] = block + 1 < end ? starts[block + 1] : tree.count;
  }
}
