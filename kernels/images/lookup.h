// A cubic spline through an image, at the positions that an affine map gives the output's pixels.
#pragma once
#include "core/common.h"

RECORD Lookup {
  Index nodes[3];  // there are two more coefficients on each axis that is present
  Index output[3];
  Index channels;
  double matrix[12];  // 3 x 4, from an output pixel to a position among the nodes
  double low[3];      // output pixels whose position lies beyond these are left as they are
  double high[3];
};

// The values are clamped from `least` to `most`. D is the number of axes. Rows are the output's
// planes x rows.
// variants: T = float, double; D = 1, 2, 3
template <class T, int D>
KERNEL look_up_affine(Run<256> run, Lookup lookup, const T* coefficients, double least, double most,
                      T* output) {
  const double z = double(run.row / lookup.output[1]), y = double(run.row % lookup.output[1]);
  T weight[3][4][WIDTH];
  int cell[3][WIDTH], is_outside[WIDTH];
  EACH(i, run.count) is_outside[i] = 0;
  UNROLL
  for (int axis = 3 - D; axis < 3; ++axis) {
    const double* row = lookup.matrix + 4 * axis;
    const double start = row[0] * z + row[1] * y + row[2] * double(run.column) + row[3];
    const double slope = row[2], low = lookup.low[axis], high = lookup.high[axis];
    const double last_cell = double(lookup.nodes[axis] - 2);
    EACH(i, run.count) {
      const double position = start + slope * i;
      is_outside[i] |= (position < low) | (position > high);
      cell[axis][i] = int(clamped(position, 0.0, last_cell));
      const T t = T(position - cell[axis][i]), s = 1 - t;
      weight[axis][0][i] = s * s * s * T(1.0 / 6);
      weight[axis][1][i] = T(2.0 / 3) + t * t * (t / 2 - 1);
      weight[axis][2][i] = T(2.0 / 3) + s * s * (s / 2 - 1);
      weight[axis][3][i] = t * t * t * T(1.0 / 6);
    }
  }
  const Index channels = lookup.channels;
  const Index line = (lookup.nodes[2] + 2) * channels, plane = (lookup.nodes[1] + 2) * line;
  for (int i = 0; i < run.count; ++i) {
    if (is_outside[i]) continue;
    const T* first = coefficients + (D > 2 ? cell[0][i] * plane : 0) +
                     (D > 1 ? cell[1][i] * line : 0) + cell[2][i] * channels;
    ROLLED
    for (Index channel = 0; channel < channels; ++channel) {
      T sum[4] = {};
      UNROLL
      for (int k = 0; k < (D == 3 ? 16 : D == 2 ? 4 : 1); ++k) {
        const T across = (D > 2 ? weight[0][k / 4][i] : 1) * (D > 1 ? weight[1][k % 4][i] : 1);
        const T* taps = first + k / 4 * plane + k % 4 * line + channel;
        UNROLL
        for (int x = 0; x < 4; ++x) sum[x] += across * taps[x * channels];
      }
      T value = 0;
      UNROLL
      for (int x = 0; x < 4; ++x) value += weight[2][x][i] * sum[x];
      const Index at = (run.row * lookup.output[2] + run.column + i) * channels + channel;
      output[at] = clamped(value, T(least), T(most));
    }
  }
}
