// The steps of the Richardson-Lucy iteration, which works on the square root of the scene.
#pragma once
#include "core/common.h"

// Counts are expected to be the light plus the `background`. Those from `ceiling` on are saturated.
RECORD Counting {
  double background;
  double least;  // of a divisor
  double ceiling;
};

// light = counts / expected - 1, or 0 where that says nothing: where the counts are NaN, or are
// saturated and expected to be. Columns are pixels.
KERNEL relative_excess(Run<8192> run, Counting counting, const float* counts, float* light) {
  const float background = float(counting.background);
  const float least = float(counting.least);
  const float ceiling = float(counting.ceiling);
  const Index at = run.column;
  EACH(i, run.count) {
    const float seen = counts[at + i];
    const float expected = light[at + i] + background;
    const bool is_mute = is_nan(seen) | ((seen >= ceiling) & (expected > seen));
    light[at + i] = is_mute ? 0 : (seen - expected) / greater(expected, least);
  }
}

// ascent = roots * sqrt(1 + rates * ascent), with the factor under the root within [least, most].
// Columns are pixels.
KERNEL multiply_roots(Run<8192> run, const float* roots, const float* rates, double least,
                      double most, float* ascent) {
  const float low = float(least), high = float(most);
  const Index at = run.column;
  EACH(i, run.count)
    ascent[at + i] = roots[at + i] * sqrtf(clamped(1 + rates[at + i] * ascent[at + i], low, high));
}

// Roots stay within [low, high], and momentum leaves at least `least_share` of one.
RECORD Advance {
  double momentum;
  double least_share;
  double low;
  double high;
};

// The new roots are the `fitted` ones, and `ahead` is where momentum carries them from the old.
// The fitted ones become the squares of those ahead. Columns are pixels.
KERNEL advance_roots(Run<8192> run, Advance advance, float* fitted, float* roots, float* ahead) {
  const float momentum = float(advance.momentum), least_share = float(advance.least_share);
  const float low = float(advance.low), high = float(advance.high);
  const Index at = run.column;
  EACH(i, run.count) {
    const float root = clamped(fitted[at + i], low, high);
    const float carried = greater(root + momentum * (root - roots[at + i]), least_share * root);
    const float next = clamped(carried, low, high);
    roots[at + i] = root;
    ahead[at + i] = next;
    fitted[at + i] = next * next;
  }
}
