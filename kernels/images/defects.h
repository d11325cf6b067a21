// Finding pixels that are sharper than the optics allow.
#pragma once
#include "core/common.h"

// Planes of rows x columns. The noise has the variance unit^2 (constant + gain value / unit), and
// at least unit^2 `least_variance`. A spike stands out from the median of its 3 x 3 pixels by more
// than so many `deviations`. Its 24 neighbours must then be flat: all within `alone` times the
// excess of that median, or all but six within `in_a_track` times it.
RECORD Spikes {
  Index rows;
  Index columns;
  double unit;
  double constant;
  double gain;
  double least_variance;
  double deviations;
  double alone;
  double in_a_track;
};

constexpr int MOST_IN_A_TRACK = 6;

// Mirroring would make a spike of any slope at an edge, so the outermost pixel is repeated.
DEVICE Index nearest_within(Index k, Index length) { return clamped<Index>(k, 0, length - 1); }

template <class T>
DEVICE T median_of(T a, T b, T c) {
  return greater(lesser(a, b), lesser(greater(a, b), c));
}

// Raises found[] at the spikes. `repaired` is the image with their medians in their place.
// Rows are planes x rows.
template <class T>
KERNEL find_spikes(Run<512> run, Spikes spikes, const T* image, bool* found, T* repaired) {
  const Index row = run.row % spikes.rows;
  const T* plane = image + (run.row - row) * spikes.columns;
  const T* lines[5];
  UNROLL
  for (int k = 0; k < 5; ++k)
    lines[k] = plane + nearest_within(row + k - 2, spikes.rows) * spikes.columns;
  const double scale = 1 / spikes.unit;

  for (Index column = run.column; column < run.column + run.count; ++column) {
    const T own = lines[2][column];
    // A missing neighbour counts as equal to the pixel, which speaks for the pixel.
    const auto neighbour = [&](int line, Index x) {
      return is_nan(lines[line][x]) ? own : lines[line][x];
    };
    T lows[3], middles[3], highs[3];
    UNROLL
    for (int k = 0; k < 3; ++k) {
      const Index x = nearest_within(column + k - 1, spikes.columns);
      const T a = neighbour(1, x), b = neighbour(2, x), c = neighbour(3, x);
      lows[k] = lesser(lesser(a, b), c);
      middles[k] = median_of(a, b, c);
      highs[k] = greater(greater(a, b), c);
    }
    const T median = median_of(greater(greater(lows[0], lows[1]), lows[2]),
                               median_of(middles[0], middles[1], middles[2]),
                               lesser(lesser(highs[0], highs[1]), highs[2]));

    // Halfway up, the variance allows for the skew of low counts.
    const double level = (greater(own, median) * scale + median * scale) / 2;
    const double variance = greater(spikes.constant + spikes.gain * level, spikes.least_variance);
    const double height = magnitude(own * scale - median * scale);
    bool is_spike = height * height > spikes.deviations * spikes.deviations * variance;
    if (is_spike) {
      const double excess = height - spikes.deviations * sqrt(variance);
      int rough_if_alone = 0, rough_in_a_track = 0;
      ROLLED
      for (int k = 0; k < 5; ++k) {
        const Index x = nearest_within(column + k - 2, spikes.columns);
        UNROLL
        for (int line = 0; line < 5; ++line) {
          if (line == 2 && k == 2) continue;
          const double contrast = magnitude(neighbour(line, x) * scale - median * scale);
          rough_if_alone += contrast >= spikes.alone * excess;
          rough_in_a_track += contrast >= spikes.in_a_track * excess;
        }
      }
      is_spike = rough_if_alone == 0 || rough_in_a_track <= MOST_IN_A_TRACK;
    }
    found[run.row * spikes.columns + column] = is_spike;
    repaired[run.row * spikes.columns + column] = is_spike ? median : own;
  }
}
