// Element-wise steps on flat arrays, for programs that may not allocate. Each takes one row, with a
// column for each element.
#pragma once
#include "core/common.h"

template <class T>
KERNEL clear(Run<8192> run, T* x) {
  EACH(i, run.count) x[run.column + i] = 0;
}

template <class S, class T>
KERNEL copy_vector(Run<8192> run, const S* source, T* target) {
  EACH(i, run.count) target[run.column + i] = T(source[run.column + i]);
}

// Raises flags[0] if x has an infinity, and flags[1] if it has a NaN.
template <class T>
KERNEL find_non_finite(Run<8192> run, const T* x, bool* flags) {
  // FLT_MAX and DBL_MAX: NVRTC has no standard headers.
  const T largest = sizeof(T) == 4 ? T(3.4028234663852886e38) : T(1.7976931348623157e308);
  int infinite = 0, missing = 0;
  for (int i = 0; i < run.count; ++i) {
    const T value = x[run.column + i];
    infinite |= fabs(value) > largest;
    missing |= is_nan(value);
  }
  if (infinite) raise_flag(flags);
  if (missing) raise_flag(flags + 1);
}
