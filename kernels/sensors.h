// What sees the blurred scene: single pixels, some of them missing, or shifted coarse frames.
// A NaN in the data is a pixel that was not seen.
#pragma once
#include "common.h"

// scene = factor * data - scene where there are data, and 0 elsewhere.
KERNEL pixel_misfits(Run<8192> run, const float* data, double factor, double sign, float* scene) {
  const Index at = run.column;
  EACH(i, run.count) {
    const float seen = data[at + i];
    scene[at + i] = seen == seen ? float(sign) * (float(factor) * seen - scene[at + i]) : 0;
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

// misfit = factor * data - the frames' view of the scene, or 0 where there are no data.
// Rows are frames x rows.
KERNEL frame_misfits(Run<256> run, Frames frames, const double* corners, const float* data,
                     double factor, const float* scene, float* misfit) {
  const Index frame = run.row / frames.rows, size = frames.factor;
  const Index top = Index(corners[2 * frame]), left = Index(corners[2 * frame + 1]);
  const float down = float(corners[2 * frame] - top), right = float(corners[2 * frame + 1] - left);
  float sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index y = 0; y <= size; ++y)
    for (Index x = 0; x <= size; ++x) {
      const float area = (y == 0 ? 1 - down : y == size ? down : 1) * (x == 0 ? 1 - right : x == size ? right : 1);
      const float* in = scene + (top + run.row % frames.rows * size + y) * frames.pitch + left + run.column * size + x;
      for (int i = 0; i < run.count; ++i) sum[i] += area * in[i * size];
    }
  const Index at = run.row * frames.columns + run.column;
  EACH(i, run.count) {
    const float seen = data[at + i];
    misfit[at + i] = seen == seen ? float(factor) * seen - sum[i] / float(size * size) : 0;
  }
}

// scene = sign * the sum over frames of weights[frame] * (the adjoint of its view) * misfit.
// Rows are the scene's; columns are groups of `factor` of its columns, and phases the places in one.
KERNEL spread_frames(Run<256> run, Frames frames, const double* corners, const double* weights,
                     const float* misfit, double sign, float* scene) {
  const Index size = frames.factor;
  float sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index frame = 0; frame < frames.count; ++frame) {
    const Index top = Index(corners[2 * frame]), left = Index(corners[2 * frame + 1]);
    const float down = float(corners[2 * frame] - top), right = float(corners[2 * frame + 1] - left);
    for (int corner = 0; corner < 4; ++corner) {
      // A scene pixel lies in one frame pixel, and across a fractional edge in the one before too.
      const Index y = run.row - top - corner / 2, x = run.phase - left - corner % 2;
      if (y < 0 || y >= frames.rows * size) continue;
      const float share = float(weights[frame]) * (corner / 2 ? down : 1 - down) * (corner % 2 ? right : 1 - right);
      const Index first = run.column + (x - (x < 0) * (size - 1)) / size;
      const float* in = misfit + (frame * frames.rows + y / size) * frames.columns;
      const int from = int(greater<Index>(0, -first)), to = int(lesser<Index>(run.count, frames.columns - first));
      for (int i = from; i < to; ++i) sum[i] += share * in[first + i];
    }
  }
  for (int i = 0; i < run.count; ++i) {
    const Index column = (run.column + i) * size + run.phase;
    if (column < frames.pitch) scene[run.row * frames.pitch + column] = float(sign) * sum[i] / float(size * size);
  }
}
