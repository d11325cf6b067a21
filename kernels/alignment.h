// The sums for a Gauss-Newton step on the shift between each frame and a reference.
#pragma once
#include "common.h"

RECORD Stack {
  Index size[3];
  Index axes;
  Index margin;  // pixels at each edge that the smoothing has spoiled
  Index reference;
  Index lanes;
};

// The cubic B-spline with these coefficients, and its gradient, at `position`.
DEVICE void spline_at(const Stack& stack, const float* frame, const double* position, double* out) {
  float weight[3][4], slope[3][4];
  Index first = 0;
  UNROLL for (int axis = 0; axis < 3; ++axis) {
    const bool present = axis >= 3 - stack.axes;
    const float t = float(position[axis] - floor(position[axis])), s = 1 - t;
    float *w = weight[axis], *d = slope[axis];
    w[0] = present ? s * s * s / 6 : 1, w[1] = 2.0f / 3 + t * t * (t / 2 - 1);
    w[3] = t * t * t / 6, w[2] = 2.0f / 3 + s * s * (s / 2 - 1);
    d[0] = -s * s / 2 * present, d[1] = t * (1.5f * t - 2), d[2] = s * (2 - 1.5f * s), d[3] = t * t / 2;
    first = first * stack.size[axis] + Index(position[axis]) - present;
  }
  float sum[4] = {};
  UNROLL for (int z = 0; z < 4; ++z) {
    UNROLL for (int y = 0; y < 4; ++y) {
      if ((z && stack.axes < 3) || (y && stack.axes < 2)) continue;
      const float* line = frame + first + (z * stack.size[1] + y) * stack.size[2];
      float value = 0, along = 0;
      UNROLL for (int x = 0; x < 4; ++x) value += weight[2][x] * line[x], along += slope[2][x] * line[x];
      sum[0] += slope[0][z] * weight[1][y] * value, sum[1] += weight[0][z] * slope[1][y] * value;
      sum[2] += weight[0][z] * weight[1][y] * along, sum[3] += weight[0][z] * weight[1][y] * value;
    }
  }
  UNROLL for (int k = 0; k < 4; ++k) out[k] = sum[k];
}

// parts[frame][a][b][lane] = a share of the sum, over the overlap, of v[a] v[b] for a <= b, where
// v = (the mean gradient of the two, 1, frame(p) - reference(p + shift)). Only every `step`th pixel
// counts. Rows are frames.
KERNEL alignment_sums(Run<16> run, Stack stack, Index step, const float* frames, const double* shifts,
                      double* parts) {
  const Index pixels = stack.size[0] * stack.size[1] * stack.size[2];
  for (Index lane = run.column; lane < run.column + run.count; ++lane) {
    double sum[5][5] = {};
    for (Index pixel = lane * step; pixel < pixels; pixel += stack.lanes * step) {
      const Index line = pixel / stack.size[2];
      const double here[3] = {double(line / stack.size[1]), double(line % stack.size[1]), double(pixel % stack.size[2])};
      double there[3], share = 1;
      UNROLL for (int axis = 0; axis < 3; ++axis) {
        there[axis] = here[axis] + shifts[3 * run.row + axis];
        if (axis < 3 - stack.axes) continue;
        // Pixels fade out towards the edge, so that the sums change smoothly with the shift.
        const double room = lesser(lesser(here[axis], there[axis]) - 1, stack.size[axis] - 2 - greater(here[axis], there[axis]));
        share *= greater(0.0, lesser(1.0, room - double(stack.margin)));
      }
      if (!(share > 0)) continue;
      double own[4], other[4];
      spline_at(stack, frames + run.row * pixels, here, own);
      spline_at(stack, frames + stack.reference * pixels, there, other);
      const double v[5] = {(own[0] + other[0]) / 2, (own[1] + other[1]) / 2, (own[2] + other[2]) / 2, 1, own[3] - other[3]};
      if (v[4] != v[4]) continue;
      UNROLL for (int k = 0; k < 25; ++k)
        if (k / 5 <= k % 5) sum[k / 5][k % 5] += share * v[k / 5] * v[k % 5];
    }
    UNROLL for (int k = 0; k < 25; ++k) parts[(run.row * 25 + k) * stack.lanes + lane] = sum[k / 5][k % 5];
  }
}
