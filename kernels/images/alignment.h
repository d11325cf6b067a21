// The sums for a Gauss-Newton step on the motion between each frame and a reference.
#pragma once
#include "core/common.h"

RECORD Stack {
  Index size[3];  // of a frame
  Index axes;     // that a frame has: the last ones
  Index margin;   // pixels at each edge that the smoothing has spoiled
  Index reference;
  Index lanes;  // how many threads share a frame
};

struct ValueAndGradient {
  float value;
  float gradient[3];
};

// The cubic B-spline whose coefficients are a frame's pixels, at `position`.
DEVICE ValueAndGradient spline_at(const Stack& stack, const float* frame, const double* position) {
  float weight[3][4], slope[3][4];
  Index first = 0;  // of the pixels that count
  UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const bool present = axis >= 3 - stack.axes;
    const float t = float(position[axis] - floor(position[axis]));
    const float s = 1 - t;
    weight[axis][0] = present ? s * s * s / 6 : 1;
    weight[axis][1] = 2.0f / 3 + t * t * (t / 2 - 1);
    weight[axis][2] = 2.0f / 3 + s * s * (s / 2 - 1);
    weight[axis][3] = t * t * t / 6;
    slope[axis][0] = present ? -s * s / 2 : 0;
    slope[axis][1] = t * (1.5f * t - 2);
    slope[axis][2] = s * (2 - 1.5f * s);
    slope[axis][3] = t * t / 2;
    first = first * stack.size[axis] + Index(position[axis]) - (present ? 1 : 0);
  }
  ValueAndGradient sum = {};
  UNROLL
  for (int z = 0; z < 4; ++z) {
    UNROLL
    for (int y = 0; y < 4; ++y) {
      if ((z > 0 && stack.axes < 3) || (y > 0 && stack.axes < 2)) continue;
      const float* line = frame + first + (z * stack.size[1] + y) * stack.size[2];
      float value = 0, along = 0;
      UNROLL
      for (int x = 0; x < 4; ++x) {
        value += weight[2][x] * line[x];
        along += slope[2][x] * line[x];
      }
      sum.gradient[0] += slope[0][z] * weight[1][y] * value;
      sum.gradient[1] += weight[0][z] * slope[1][y] * value;
      sum.gradient[2] += weight[0][z] * weight[1][y] * along;
      sum.value += weight[0][z] * weight[1][y] * value;
    }
  }
  return sum;
}

// Each frame's row of `models`: the 3 x 4 matrix that takes a position to the reference, and the
// gain and offset that take the reference's values to the frame's. A misfit beyond the `tolerance`,
// plus what a move by so much `slack` would explain, is an outlier's.
enum Model { GAIN = 12, OFFSET, TOLERANCE, SLACK, MODEL_SIZE };

// parts[frame][a][b][lane] = a share of the weighted sum, over the overlap, of v[a] v[b] for a <=
// b. v is the misfit's derivatives by the motion, the gain and the offset, and then the misfit.
// Moves is the number of the motion's parameters: 3 for a shift, and else the axes times the axes
// plus 1, which are the rows of a matrix for positions that run from -1 to 1. Only every `step`th
// pixel counts. Rows are frames; columns are lanes.
// variants: Moves = 2, 3, 6, 12
template <int Moves>
KERNEL alignment_sums(Run<16> run, Stack stack, Index step, const float* frames,
                      const double* models, double* parts) {
  constexpr int terms = Moves + 3;
  constexpr int axes = Moves == 2 ? 1 : Moves == 6 ? 2 : 3;
  constexpr int factors = Moves / axes;
  const Index pixels = stack.size[0] * stack.size[1] * stack.size[2];
  const double* model = models + run.row * MODEL_SIZE;
  for (Index lane = run.column; lane < run.column + run.count; ++lane) {
    double sum[terms][terms] = {};
    for (Index pixel = lane * step; pixel < pixels; pixel += stack.lanes * step) {
      const Index line = pixel / stack.size[2];
      const double here[3] = {double(line / stack.size[1]), double(line % stack.size[1]),
                              double(pixel % stack.size[2])};
      double there[3];
      double share = 1;
      UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const double* row = model + 4 * axis;
        there[axis] = row[0] * here[0] + row[1] * here[1] + row[2] * here[2] + row[3];
        if (axis < 3 - stack.axes) continue;
        // Pixels fade out towards the edge, so that the sums change smoothly with the motion.
        const double from_low = lesser(here[axis], there[axis]) - 1;
        const double from_high = stack.size[axis] - 2 - greater(here[axis], there[axis]);
        share *= clamped(lesser(from_low, from_high) - double(stack.margin), 0.0, 1.0);
      }
      if (!(share > 0)) continue;
      const ValueAndGradient own = spline_at(stack, frames + run.row * pixels, here);
      const ValueAndGradient other = spline_at(stack, frames + stack.reference * pixels, there);
      double v[terms];
      v[Moves] = other.value;
      v[Moves + 1] = 1;
      v[Moves + 2] = own.value - model[GAIN] * other.value - model[OFFSET];
      if (is_nan(v[Moves + 2])) continue;
      double own_slope = 0, other_slope = 0;
      UNROLL
      for (int k = 0; k < axes; ++k) {
        const double first = own.gradient[3 - axes + k];
        const double second = model[GAIN] * other.gradient[3 - axes + k];
        own_slope += first * first;
        other_slope += second * second;
        UNROLL
        for (int j = 0; j < factors; ++j) {
          const int axis = lesser(3 - axes + j, 2);
          const double place = j == factors - 1 ? 1 : 2 * here[axis] / (stack.size[axis] - 1) - 1;
          v[k * factors + j] = place * (first + second) / 2;
        }
      }
      // The weight of Geman and McClure. What only one of the frames shows earns no slack.
      const double allowed = model[TOLERANCE] * model[TOLERANCE] +
                             model[SLACK] * model[SLACK] * lesser(own_slope, other_slope);
      const double root = allowed / (allowed + v[Moves + 2] * v[Moves + 2]);
      share *= root * root;
      ROLLED_ON_A_GPU
      for (int a = 0; a < terms; ++a) {
        ROLLED_ON_A_GPU
        for (int b = a; b < terms; ++b) sum[a][b] += share * v[a] * v[b];
      }
    }
    ROLLED_ON_A_GPU
    for (int a = 0; a < terms; ++a) {
      ROLLED_ON_A_GPU
      for (int b = 0; b < terms; ++b)
        parts[((run.row * terms + a) * terms + b) * stack.lanes + lane] = sum[a][b];
    }
  }
}
