// Frames of one shape whose pixels average boxes of a scene, each frame under its own affine map.
//
// A scene pixel weighs in a frame pixel by the product of their overlaps along the frame's axes, as
// if it were a box along those. That is exact for a shift. A frame pixel divides by its total
// weight.
#pragma once
#include "core/common.h"

RECORD Boxes {
  Index count;
  Index frame[3];
  Index scene[3];
};

// Each frame's row of `maps`: the 3 x 4 matrices from a scene index to a frame position and back;
// the width of a scene pixel along each axis of the frame; and how far a frame pixel reaches in the
// scene.
enum Map { TO_FRAME = 0, TO_SCENE = 12, WIDTHS = 24, REACHES = 27, MAP_SIZE = 30 };

DEVICE double mapped(const double* matrix, int axis, Index z, Index y, Index x) {
  const double* row = matrix + 4 * axis;
  return row[0] * z + row[1] * y + row[2] * x + row[3];
}

// Of a frame pixel with a scene pixel of that width, whose centre is so far from its own.
DEVICE float overlap(float distance, float width) {
  return clamped((1 + width) / 2 - magnitude(distance), 0.0f, lesser(width, 1.0f));
}

// seen = norms * the weighted sums of the scene. With no scene, it is the total weights, of which
// the `norms` are the inverses. The scene is longer than any frame pixel reaches. D is the number
// of axes. Rows are frames x planes x rows.
// variants: D = 2, 3
template <int D>
KERNEL view_boxes(Run<64> run, Boxes boxes, const double* maps, const float* scene,
                  const float* norms, float* seen) {
  const Index line = run.row % (boxes.frame[0] * boxes.frame[1]);
  const double* map = maps + run.row / (boxes.frame[0] * boxes.frame[1]) * MAP_SIZE;
  const Index z = line / boxes.frame[1], y = line % boxes.frame[1];
  float to_frame[3][3], width[3];
  int extent[3] = {1, 1, 1};
  UNROLL
  for (int k = 3 - D; k < 3; ++k) {
    width[k] = float(map[WIDTHS + k]);
    extent[k] = int(ceil(2 * map[REACHES + k]));
    UNROLL
    for (int j = 0; j < 3; ++j) to_frame[k][j] = float(map[TO_FRAME + 4 * k + j]);
  }
  // Of each pixel: the first scene pixel within reach, and where that lies from it in the frame.
  Index first[WIDTH];
  float start[3][WIDTH], sum[WIDTH];
  for (int i = 0; i < run.count; ++i) {
    float offset[3] = {};
    first[i] = 0;
    UNROLL
    for (int k = 3 - D; k < 3; ++k) {
      const double centre = mapped(map + TO_SCENE, k, z, y, run.column + i);
      const Index corner =
          clamped<Index>(Index(centre - map[REACHES + k] + 1), 0, boxes.scene[k] - extent[k]);
      offset[k] = float(corner - centre);
      first[i] = first[i] * boxes.scene[k] + corner;
    }
    UNROLL
    for (int k = 3 - D; k < 3; ++k)
      start[k][i] =
          to_frame[k][0] * offset[0] + to_frame[k][1] * offset[1] + to_frame[k][2] * offset[2];
    sum[i] = 0;
  }
  for (int dz = 0; dz < extent[0]; ++dz) {
    for (int dy = 0; dy < extent[1]; ++dy) {
      for (int dx = 0; dx < extent[2]; ++dx) {
        float weight[WIDTH];
        EACH(i, run.count) weight[i] = 1;
        UNROLL
        for (int k = 3 - D; k < 3; ++k) {
          const float step = to_frame[k][0] * dz + to_frame[k][1] * dy + to_frame[k][2] * dx;
          EACH(i, run.count) weight[i] *= overlap(start[k][i] + step, width[k]);
        }
        if (scene) {
          const Index offset = (dz * boxes.scene[1] + dy) * boxes.scene[2] + dx;
          EACH(i, run.count) weight[i] *= scene[first[i] + offset];
        }
        EACH(i, run.count) sum[i] += weight[i];
      }
    }
  }
  const Index at = run.row * boxes.frame[2] + run.column;
  for (int i = 0; i < run.count; ++i) seen[at + i] = scene ? norms[at + i] * sum[i] : sum[i];
}

// scene = sign * the sum over frames of weights[frame] * (the adjoint of its view) * misfit, or
// that is added to it. The `shares` are the misfits times the norms. Rows are the scene's planes x
// rows.
// variants: D = 2, 3
template <int D>
KERNEL spread_boxes(Run<64> run, Boxes boxes, const double* maps, const double* weights,
                    const float* shares, double sign, Index adds, float* scene) {
  const Index z = run.row / boxes.scene[1], y = run.row % boxes.scene[1];
  float sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index frame = 0; frame < boxes.count; ++frame) {
    const double* map = maps + frame * MAP_SIZE;
    // Of each scene pixel: the first frame pixel within reach, and how far that is from it.
    int first[3][WIDTH], extent[3] = {1, 1, 1};
    float start[3][WIDTH], width[3];
    UNROLL
    for (int k = 3 - D; k < 3; ++k) {
      width[k] = float(map[WIDTHS + k]);
      extent[k] = int(ceil(1 + map[WIDTHS + k]));
      const double reach = (1 + map[WIDTHS + k]) / 2, slope = map[TO_FRAME + 4 * k + 2];
      const double origin = mapped(map + TO_FRAME, k, z, y, run.column);
      EACH(i, run.count) {
        const double centre = origin + slope * i, corner = floor(centre - reach) + 1;
        first[k][i] = int(corner);
        start[k][i] = float(corner - centre);
      }
    }
    const Index base = frame * boxes.frame[0] * boxes.frame[1] * boxes.frame[2];
    const float own_weight = float(weights[frame]);
    for (int dz = 0; dz < extent[0]; ++dz) {
      for (int dy = 0; dy < extent[1]; ++dy) {
        for (int dx = 0; dx < extent[2]; ++dx) {
          const int steps[3] = {dz, dy, dx};
          float weight[WIDTH];
          int place[WIDTH];
          EACH(i, run.count) {
            weight[i] = own_weight;
            place[i] = 0;
          }
          UNROLL
          for (int k = 3 - D; k < 3; ++k) {
            const int length = int(boxes.frame[k]);
            EACH(i, run.count) {
              const int index = first[k][i] + steps[k], nearest = clamped(index, 0, length - 1);
              weight[i] *= index == nearest ? overlap(start[k][i] + steps[k], width[k]) : 0;
              place[i] = place[i] * length + nearest;
            }
          }
          EACH(i, run.count) sum[i] += weight[i] * shares[base + place[i]];
        }
      }
    }
  }
  float* out = scene + run.row * boxes.scene[2] + run.column;
  EACH(i, run.count) out[i] = float(sign) * sum[i] + (adds ? out[i] : 0);
}
