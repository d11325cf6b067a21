// One filter of an undecimated wavelet transform, along one axis.
#pragma once
#include "core/common.h"

// The array is (outer, length, inner). Beyond an end it repeats periodically if `sign` is 0, and is
// otherwise mirrored about the half sample and multiplied by `sign`.
RECORD Filter {
  Index length;
  Index inner;
  Index taps;
  Index first;  // the offset of tap 0
  Index sign;
  Index add;   // to the target, instead of overwriting it
  Index soft;  // thresholding, instead of hard
};

// target[n] (+)= the sum of mask[t] * source[n + first + t], thresholded unless `threshold` is
// null. Rows are `outer`; columns are length x inner.
template <class T>
KERNEL filter_axis(Run<1024> run, Filter filter, const double* mask, const double* threshold,
                   const T* source, T* target) {
  const Index size = filter.length * filter.inner;
  const T* in = source + run.row * size;
  T sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index t = 0; t < filter.taps; ++t) {
    const Index shift = (filter.first + t) * filter.inner + run.column;
    const T weight = T(mask[t]);
    // The part of the run whose tap lies inside the array.
    const int from = int(clamped<Index>(-shift, 0, run.count));
    const int to = int(clamped<Index>(size - shift, from, run.count));
    EACH(i, to - from) sum[from + i] += weight * in[shift + from + i];
    for (int i = from ? 0 : to; i < run.count;) {  // the elements beyond an end, a line at a time
      const Index at = run.column + i;
      const Index period = filter.length * (filter.sign ? 2 : 1);
      const Index place = filter.inner == 1 ? at : at / filter.inner;
      const Index within = at - place * filter.inner;
      Index n = place + filter.first + t;
      while (n < 0) n += period;
      while (n >= period) n -= period;
      const bool mirrored = n >= filter.length;
      const T* line = in + (mirrored ? period - 1 - n : n) * filter.inner + within;
      const T factor = mirrored ? weight * T(filter.sign) : weight;
      const int count = int(lesser<Index>(filter.inner - within, run.count - i));
      for (int k = 0; k < count; ++k) sum[i + k] += factor * line[k];
      i += count;
      if (i == from) i = to;
    }
  }
  if (threshold) {
    const T limit = T(*threshold);
    const T cut = filter.soft ? limit : 0;
    EACH(i, run.count) {
      const T shrunk = sum[i] > 0 ? sum[i] - cut : sum[i] + cut;
      sum[i] = magnitude(sum[i]) > limit ? shrunk : 0;
    }
  }
  T* out = target + run.row * size + run.column;
  if (filter.add) {
    EACH(i, run.count) out[i] += sum[i];
  } else {
    EACH(i, run.count) out[i] = sum[i];
  }
}
