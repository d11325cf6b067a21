// What sees the blurred scene: single pixels, some of them missing, or shifted coarse frames.
// A NaN in the data is a pixel that was not seen.
#pragma once
#include "core/common.h"

// scene = sign * (factor * data - scene) where there are data, and 0 elsewhere. Columns are pixels.
KERNEL pixel_misfits(Run<8192> run, const float* data, double factor, double sign, float* scene) {
  const Index at = run.column;
  EACH(i, run.count) {
    const float seen = data[at + i];
    scene[at + i] = is_nan(seen) ? 0 : float(sign) * (float(factor) * seen - scene[at + i]);
  }
}

// Pixel (i, j) of frame f averages the factor x factor square of the scene whose corner is
// factor * (i, j) + corners[f], which is at least 0.
RECORD Frames {
  Index count;
  Index rows;
  Index columns;
  Index factor;
  Index pitch;  // of the scene
};

// How much of scene pixel k, from 0 to `size`, lies in a frame pixel that starts a `fraction` into
// 0.
DEVICE float covered_share(Index k, Index size, float fraction) {
  if (k == 0) return 1 - fraction;
  return k == size ? fraction : 1;
}

// misfit = factor * data - the frames' view of the scene, or 0 where there are no data.
// Rows are frames x rows.
KERNEL frame_misfits(Run<256> run, Frames frames, const double* corners, const float* data,
                     double factor, const float* scene, float* misfit) {
  const Index frame = run.row / frames.rows;
  const Index size = frames.factor;
  const Index top = Index(corners[2 * frame]);
  const Index left = Index(corners[2 * frame + 1]);
  const float down = float(corners[2 * frame] - top);
  const float right = float(corners[2 * frame + 1] - left);
  float sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index y = 0; y <= size; ++y) {
    for (Index x = 0; x <= size; ++x) {
      const float area = covered_share(y, size, down) * covered_share(x, size, right);
      const Index scene_row = top + run.row % frames.rows * size + y;
      const float* in = scene + scene_row * frames.pitch + left + run.column * size + x;
      for (int i = 0; i < run.count; ++i) sum[i] += area * in[i * size];
    }
  }
  const Index at = run.row * frames.columns + run.column;
  EACH(i, run.count) {
    const float seen = data[at + i];
    misfit[at + i] = is_nan(seen) ? 0 : float(factor) * seen - sum[i] / float(size * size);
  }
}

// scene = sign * the sum over frames of weights[frame] * (the adjoint of its view) * misfit.
// Rows are the scene's; columns are groups of `factor` of its columns, and phases the places in
// one.
KERNEL spread_frames(Run<256> run, Frames frames, const double* corners, const double* weights,
                     const float* misfit, double sign, float* scene) {
  const Index size = frames.factor;
  float sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index frame = 0; frame < frames.count; ++frame) {
    const Index top = Index(corners[2 * frame]);
    const Index left = Index(corners[2 * frame + 1]);
    const float down = float(corners[2 * frame] - top);
    const float right = float(corners[2 * frame + 1] - left);
    for (int corner = 0; corner < 4; ++corner) {
      // A scene pixel lies in one frame pixel, and across a fractional edge in the one before too.
      const int up = corner / 2;
      const int back = corner % 2;
      const Index y = run.row - top - up;
      const Index x = run.phase - left - back;
      if (y < 0 || y >= frames.rows * size) continue;
      const float share =
          float(weights[frame]) * (up ? down : 1 - down) * (back ? right : 1 - right);
      const Index rounded_down = (x < 0 ? x - size + 1 : x) / size;
      const Index first = run.column + rounded_down;  // the frame's column under the run's first
      const float* in = misfit + (frame * frames.rows + y / size) * frames.columns;
      const int from = int(greater<Index>(0, -first));
      const int to = int(lesser<Index>(run.count, frames.columns - first));
      for (int i = from; i < to; ++i) sum[i] += share * in[first + i];
    }
  }
  for (int i = 0; i < run.count; ++i) {
    const Index column = (run.column + i) * size + run.phase;
    if (column < frames.pitch)
      scene[run.row * frames.pitch + column] = float(sign) * sum[i] / float(size * size);
  }
}
