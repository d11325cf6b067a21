// The shrinkage of shrink.h for patches that are too large for a thread: a team takes each.
#pragma once
#include "images/shrink.h"

RECORD Tiling {
  Index size[3];
  Index wraps[3];    // else the axis is mirrored beyond its ends
  Index first[3];    // where the first patch starts: at 0 or before
  Index patches[3];  // how many there are on each axis
};

// The pixel that position i on an axis stands for.
DEVICE int folded(int i, int length, bool wraps) {
  if (i >= 0 && i < length) return i;
  const int period = wraps ? length : 2 * length;
  const int turned = (i % period + period) % period;
  return lesser(turned, 2 * length - 1 - turned);
}

// Transforms the first axis of a patch, and makes it the last: out[r][k] = in[j][r] basis[j][k].
template <int N, int Size, class Members>
DEVICE void transform_and_turn(Members run, const float* in, const float* basis, float* out) {
  // A CPU thread keeps eight vector registers of sums.
  constexpr int columns = Members::size > 1 ? 1 : N;
  constexpr int rows = Members::size > 1 ? 1 : N < 8 ? 4 : 64 / N;
  SHARE(block, Size / (rows * columns)) {
    const int first = block * rows * columns;
    float sum[rows][columns] = {};
    for (int j = 0; j < N; ++j) {
      UNROLL
      for (int r = 0; r < rows; ++r) {
        const float value = in[j * (Size / N) + first / N + r];
        EACH(k, columns) sum[r][k] += value * basis[j * N + first % N + k];
      }
    }
    UNROLL
    for (int r = 0; r < rows; ++r)
      EACH(k, columns) out[first + r * columns + k] = sum[r][k];
  }
  run.wait();
}

// Adds each patch's estimate to `sum`, weighted by how few coefficients it kept, and that weight to
// `weights`. `cosines` holds the transform's transpose and then the transform.
// Shape is 100 x axes + side. Rows are channels x patches.
// variants: Shape = 208, 216, 232, 304, 308, 316
template <int Shape>
KERNEL shrink_wide_patches(Team<64> run, Tiling tiling, const float* cosines, const float* x,
                           double threshold, float* sum, float* weights) {
  constexpr int D = Shape / 100;
  constexpr int N = Shape % 100;
  constexpr int size = D == 2 ? N * N : N * N * N;
  constexpr int lanes = decltype(run)::size > 1 ? 1 : N;  // pixels of a line that are taken at once
  SHARED float patch[2][size];

  int corner[3], length[3];
  Index channel = run.row;
  UNROLL
  for (int axis = 2; axis >= 0; --axis) {
    length[axis] = int(tiling.size[axis]);
    corner[axis] = int(tiling.first[axis] + channel % tiling.patches[axis] * N);
    channel /= tiling.patches[axis];
  }
  const auto line_at = [&](int z, int y) {
    return ((channel * length[0] + z) * length[1] + y) * length[2];
  };
  SHARE(item, size / lanes) {
    const int k = item * lanes, left = corner[2] + k % N;
    const float* line = x + line_at(folded(corner[0] + k / (N * N), length[0], tiling.wraps[0]),
                                    folded(corner[1] + k / N % N, length[1], tiling.wraps[1]));
    if (left >= 0 && left + lanes <= length[2]) {
      EACH(i, lanes) patch[0][k + i] = line[left + i];
    } else {
      ROLLED
      for (int i = 0; i < lanes; ++i)
        patch[0][k + i] = line[folded(left + i, length[2], tiling.wraps[2])];
    }
  }
  run.wait();

  ROLLED
  for (int pass = 0; pass < D; ++pass)
    transform_and_turn<N, size>(run, patch[pass % 2], cosines, patch[1 - pass % 2]);
  float* spectrum = patch[D % 2];
  const float scale = 1 / narrowed<float>(threshold * threshold);
  float squares[lanes] = {};
  SHARE(item, size / lanes) {
    EACH(i, lanes) {
      const int k = item * lanes + i;
      const float gain = gain_of(spectrum[k], scale, k == 0);  // the mean is kept
      spectrum[k] *= gain;
      squares[i] += gain * gain;
    }
  }
  float kept = 0;
  for (int i = 0; i < lanes; ++i) kept += squares[i];
  const float weight = 1 / team_sum(run, kept);
  ROLLED
  for (int pass = D; pass < 2 * D; ++pass)
    transform_and_turn<N, size>(run, patch[pass % 2], cosines + N * N, patch[1 - pass % 2]);

  SHARE(item, size / lanes) {
    const int k = item * lanes;
    const int z = corner[0] + k / (N * N), y = corner[1] + k / N % N, left = corner[2] + k % N;
    if (z < 0 || z >= length[0] || y < 0 || y >= length[1]) continue;
    const auto add = [&](int i) {
      sum[line_at(z, y) + left + i] += weight * patch[0][k + i];
      weights[line_at(z, y) + left + i] += weight;
    };
    if (left >= 0 && left + lanes <= length[2]) {
      EACH(i, lanes) add(i);
    } else {
      for (int i = greater(0, -left); i < lesser(lanes, length[2] - left); ++i) add(i);
    }
  }
}
