// A scene modelled as a sum of shifted copies of one function, as a sensor sees it.
//
// Pixel i covers [i, i + 1). On part p of pixel i, the copy that belongs to pixel i - reach + tap
// is the polynomial table[p][tap][power] in a position that runs from -1 to 1 across the part.
#pragma once
#include "core/common.h"

RECORD View {
  Index pixels;
  Index reach;     // of a copy, in pixels to either side of its own
  Index parts;     // of a pixel
  Index powers;    // of the polynomials
  Index mirror;    // else the edge pixels are replicated
  Index gaussian;  // the sensor is a cubic B-spline, else a box
  Index nodes;     // of the Gauss rule, given as [node][position, weight] on [0, 1]
  double width;    // of the sensor, in pixels; 0 for a point
};

// The pixel that index i stands for.
DEVICE Index pixel_at(const View& view, Index i) {
  if (i >= 0 && i < view.pixels) return i;
  if (!view.mirror) return i < 0 ? 0 : view.pixels - 1;
  const Index period = 2 * view.pixels;
  const Index turned = (i % period + period) % period;
  return lesser(turned, period - 1 - turned);
}

// The sensor's weight at an offset from its centre, in units of its width. Its mean is 1.
DEVICE double sensor_profile(const View& view, double offset) {
  if (!view.gaussian) return 1;
  const double u = fabs(4 * offset);  // four times the cubic B-spline of u
  const double v = 2 - u;
  return u < 1 ? 8.0 / 3 + u * u * (2 * u - 4) : v * v * v * 2 / 3;
}

// Where a weight is zero it must be so exactly, or a NaN would spread through it. Positions far
// from pixel 0 have more round-off.
constexpr double ZERO_ON_A_GRID = 1e-15;
constexpr double ZERO_AT_A_POINT = 1e-14;

// The first whose copy a sensor at `centre` can see.
DEVICE Index first_pixel(const View& view, double centre) {
  return Index(floor(centre - view.width / 2)) - view.reach;
}

// Adds to weight[k * stride] the share of pixel first_pixel + k in what the sensor sees at
// `centre`.
DEVICE void add_weights(const View& view, const double* table, const double* rule, double centre,
                        double* weight, Index stride) {
  const Index first = first_pixel(view, centre);
  const Index taps = 2 * view.reach + 1;
  const auto add = [&](Index pixel, Index part, double position, double share) {
    const double t = 2 * ((position - double(pixel)) * double(view.parts) - double(part)) - 1;
    ROLLED
    for (Index tap = 0; tap < taps; ++tap) {
      const double* coefficients = table + (part * taps + tap) * view.powers;
      double value = 0;
      ROLLED
      for (Index k = view.powers - 1; k >= 0; --k) value = value * t + coefficients[k];
      weight[(pixel - view.reach + tap - first) * stride] += share * value;
    }
  };
  const double low = centre - view.width / 2;
  const double high = centre + view.width / 2;
  Index pixel = first + view.reach;
  Index part = lesser(Index((low - double(pixel)) * double(view.parts)), view.parts - 1);
  if (view.width == 0) return add(pixel, part, centre, 1);
  // Integrate between the breaks of the scene and of the sensor, where both are polynomials.
  int quarter = view.gaussian ? 1 : 4;
  for (double from = low; quarter <= 4;) {
    const double scene_break = double(pixel) + double(part + 1) / double(view.parts);
    const double sensor_break = quarter == 4 ? high : low + quarter * view.width / 4;
    const double to = lesser(scene_break, sensor_break);
    const bool is_round_off = to - from <= 1e-11 * view.width;
    for (Index node = 0; !is_round_off && node < view.nodes; ++node) {
      const double position = from + (to - from) * rule[2 * node];
      const double profile = sensor_profile(view, (position - centre) / view.width);
      add(pixel, part, position, profile * rule[2 * node + 1] * (to - from) / view.width);
    }
    if (sensor_break <= scene_break) {
      ++quarter;
    } else if (++part == view.parts) {
      part = 0;
      ++pixel;
    }
    from = to;
  }
}

// The taps from the pixels to `outputs` samples over the same extent. `weight` starts at zero.
// Columns are outputs.
KERNEL sensor_taps(Run<64> run, View view, const double* table, const double* rule, Index taps,
                   Index outputs, Index* index, double* weight) {
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const double centre = (double(j) + 0.5) * double(view.pixels) / double(outputs);
    add_weights(view, table, rule, centre, weight + j, outputs);
    for (Index t = 0; t < taps; ++t) {
      index[t * outputs + j] = pixel_at(view, first_pixel(view, centre) + t);
      if (fabs(weight[t * outputs + j]) < ZERO_ON_A_GRID) weight[t * outputs + j] = 0;
    }
  }
}

// The same for samples at coordinates in pixel indices, with index[t][j] times `stride`.
KERNEL point_taps(Run<256> run, View view, const double* table, const double* rule, Index taps,
                  Index count, const double* coordinates, Index stride, Index* index,
                  double* weight) {
  const double pixels = double(view.pixels);
  const double far = double(taps + 1);
  for (Index j = run.column; j < run.column + run.count; ++j) {
    double centre = coordinates[j] + 0.5;
    if (centre < -far || centre > pixels + far) {  // the same value, from nearer by
      const double period = 2 * pixels;
      const double wrapped = clamped(centre - period * floor(centre / period), 0.0, period);
      centre = view.mirror ? wrapped : clamped(centre, -far, pixels + far);
    }
    for (Index t = 0; t < taps; ++t) weight[t * count + j] = 0;
    add_weights(view, table, rule, centre, weight + j, count);
    for (Index t = 0; t < taps; ++t) {
      index[t * count + j] = stride * pixel_at(view, first_pixel(view, centre) + t);
      if (fabs(weight[t * count + j]) < ZERO_AT_A_POINT) weight[t * count + j] = 0;
    }
  }
}

// values[j][channel] = the tensor product of each axis's taps, [axis][t][j], applied to the image.
// Columns are the `count` points.
template <class T>
KERNEL gather_taps(Run<256> run, Index axes, Index taps, Index count, const Index* index,
                   const double* weight, Index channels, const T* image, T* values) {
  Index lines = 1;
  for (Index axis = 1; axis < axes; ++axis) lines *= taps;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    for (Index channel = 0; channel < channels; ++channel) {
      double value = 0;
      ROLLED
      for (Index line = 0; line < lines; ++line) {
        double across = 1;
        Index start = channel;
        unsigned digits = unsigned(line);  // the tap on each leading axis, in base `taps`
        ROLLED
        for (Index axis = 0; axis < axes - 1; ++axis, digits /= unsigned(taps)) {
          const Index at = (axis * taps + digits % unsigned(taps)) * count + j;
          across *= weight[at];
          start += index[at];
        }
        for (Index at = (axes - 1) * taps * count + j; across != 0 && at < axes * taps * count;
             at += count) {
          if (weight[at] != 0) value += across * weight[at] * image[start + index[at]];
        }
      }
      values[j * channels + channel] = T(value);
    }
  }
}
