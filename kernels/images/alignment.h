// The sums for a Gauss-Newton step on the shift between each frame and a reference.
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

// parts[frame][a][b][lane] = a share of the sum, over the overlap, of v[a] v[b] for a <= b, where
// v = (the mean gradient of the two frames; 1; frame(p) - reference(p + shifts[frame])).
// Only every `step`th pixel counts. Rows are frames; columns are lanes.
KERNEL alignment_sums(Run<16> run, Stack stack, Index step, const float* frames,
                      const double* shifts, double* parts) {
  constexpr int terms = 5;
  const Index pixels = stack.size[0] * stack.size[1] * stack.size[2];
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
        there[axis] = here[axis] + shifts[3 * run.row + axis];
        if (axis < 3 - stack.axes) continue;
        // Pixels fade out towards the edge, so that the sums change smoothly with the shift.
        const double from_low = lesser(here[axis], there[axis]) - 1;
        const double from_high = stack.size[axis] - 2 - greater(here[axis], there[axis]);
        share *= clamped(lesser(from_low, from_high) - double(stack.margin), 0.0, 1.0);
      }
      if (!(share > 0)) continue;
      const ValueAndGradient own = spline_at(stack, frames + run.row * pixels, here);
      const ValueAndGradient other = spline_at(stack, frames + stack.reference * pixels, there);
      double v[terms];
      UNROLL
      for (int axis = 0; axis < 3; ++axis)
        v[axis] = (double(own.gradient[axis]) + other.gradient[axis]) / 2;
      v[3] = 1;
      v[4] = double(own.value) - other.value;
      if (is_nan(v[4])) continue;
      UNROLL
      for (int a = 0; a < terms; ++a) {
        UNROLL
        for (int b = a; b < terms; ++b) sum[a][b] += share * v[a] * v[b];
      }
    }
    UNROLL
    for (int k = 0; k < terms * terms; ++k)
      parts[(run.row * terms * terms + k) * stack.lanes + lane] = sum[k / terms][k % terms];
  }
}
