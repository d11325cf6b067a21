// A sparse matrix applied along one axis of an array. Output j is the sum over t < taps of
// weight[t, j] * input[index[t, j]]. Zero weights are skipped, so that a NaN spreads no further
// than it must.
#pragma once
#include "core/common.h"

// Along a leading axis: from source[outer][inputs][inner] to target[outer][outputs][inner], which
// is added to if `add`. Rows are outer x outputs; columns are inner.
template <class S, class T>
KERNEL taps_across(Run<1024> run, Index taps, const Index* index, const double* weight,
                   Index inputs, Index outputs, Index inner, const S* source, T* target,
                   Index add) {
  const Index outer = run.row / outputs;
  const Index j = run.row % outputs;
  T* out = target + run.row * inner + run.column;
  const auto next_in_use = [&](Index t) {
    while (t < taps && narrowed<T>(weight[t * outputs + j]) == 0) ++t;
    return t;
  };
  // Three taps to a pass, the last of which writes the result. Spare ones have a factor of 0.
  T sum[WIDTH];
  const T* before = add ? out : nullptr;  // what the passes so far have left
  for (Index t = 0; t < taps;) {
    const S* in[3] = {};
    T factor[3] = {};
    UNROLL
    for (int k = 0; k < 3; ++k) {
      t = next_in_use(t);
      in[k] = k ? in[0] : nullptr;
      if (t < taps) {
        in[k] = source + (outer * inputs + index[t * outputs + j]) * inner + run.column;
        factor[k] = narrowed<T>(weight[t * outputs + j]);
        ++t;
      }
    }
    t = next_in_use(t);
    T* result = t < taps && WIDTH > 1 ? sum : out;
    const auto terms = [&](int i) {
      return factor[0] * T(in[0][i]) + factor[1] * T(in[1][i]) + factor[2] * T(in[2][i]);
    };
    if (!in[0]) {  // every weight is zero
      if (!add) {
        EACH(i, run.count) out[i] = 0;
      }
    } else if (before) {
      EACH(i, run.count) result[i] = before[i] + terms(i);
    } else {
      EACH(i, run.count) result[i] = terms(i);
    }
    before = result;
  }
}

// Element i of row r lies at (r / inner) * pitch + start + r % inner + i * inner.
RECORD Rows {
  Index count;
  Index inner;
  Index pitch;
  Index start;
};

// The rows of a work item along the last axis, which share the loads of the taps.
constexpr int BUNDLE = 16;

DEVICE Index row_start(const Rows& rows, Index row) {
  if (rows.inner == 1) return rows.start + row * rows.pitch;
  return rows.start + row / rows.inner * rows.pitch + row % rows.inner;
}

#ifndef __CUDACC__
// Inputs, or outputs, of a bundle that fit the level-1 cache together.
constexpr int WINDOW = 256;

// Neighbouring outputs do not take their inputs in step, so a CPU cannot load them as a vector.
// It can across rows: transpose a window of them, filter that, and transpose back. Returns how
// many outputs from `first` on the window had room for.
template <class S, class T>
DEVICE int filter_transposed(Index taps, const Index* index, const double* weight, Index outputs,
                             Index first, int most, const S* const* in, T* const* out, bool add) {
  constexpr int half = BUNDLE / 2;  // one AVX vector of floats
  Index low, high;                  // of the inputs that `count` outputs take
  int count = lesser(most, WINDOW);
  while (true) {
    if (count == 0) return 0;
    low = high = index[first];
    for (const Index* at = index + first; at < index + taps * outputs; at += outputs) {
      for (int j = 0; j < count; ++j) {
        low = lesser(low, at[j]);
        high = greater(high, at[j]);
      }
    }
    if (high - low < WINDOW) break;
    count = int(count * (WINDOW - BUNDLE) / (high - low + 1));  // aim a little short
  }
  T window[2][WINDOW][half], sums[2][WINDOW][half];
  ROLLED
  for (int h = 0; h < 2; ++h) {
    const S* rows[half];
    UNROLL
    for (int r = 0; r < half; ++r) rows[r] = in[h * half + r] + low;
    EACH(i, int(high - low + 1)) {
      UNROLL
      for (int r = 0; r < half; ++r) window[h][i][r] = T(rows[r][i]);
    }
  }
  for (int j = 0; j < count; ++j) {
    typedef T Vector __attribute__((vector_size(half * sizeof(T)), aligned(sizeof(T)), may_alias));
    // So many short streams defeat the hardware's prefetcher: fetch the next window meanwhile.
    const Index ahead = j - j % BUNDLE;
    __builtin_prefetch(in[j % BUNDLE] + high + ahead);
    __builtin_prefetch(out[j % BUNDLE] + first + ahead, 1);
    Vector upper = {}, lower = {};
    for (Index at = first + j; at < taps * outputs; at += outputs) {
      if (weight[at] == 0) continue;
      upper += T(weight[at]) * *reinterpret_cast<const Vector*>(window[0][index[at] - low]);
      lower += T(weight[at]) * *reinterpret_cast<const Vector*>(window[1][index[at] - low]);
    }
    *reinterpret_cast<Vector*>(sums[0][j]) = upper;
    *reinterpret_cast<Vector*>(sums[1][j]) = lower;
  }
  ROLLED
  for (int h = 0; h < 2; ++h) {
    T* rows[half];
    UNROLL
    for (int r = 0; r < half; ++r) rows[r] = out[h * half + r] + first;
    if (add) {
      ROLLED
      for (int r = 0; r < half; ++r)
        for (int j = 0; j < count; ++j) rows[r][j] += sums[h][j][r];
    } else {
      EACH(j, count) {
        UNROLL
        for (int r = 0; r < half; ++r) rows[r][j] = sums[h][j][r];
      }
    }
  }
  return count;
}
#endif

// Along the last axis, or one that only a few channels follow. Rows are bundles; columns are
// outputs.
template <class S, class T>
KERNEL taps_along(Run<4096> run, Index taps, const Index* index, const double* weight,
                  Index outputs, Rows source_rows, const S* source, Rows target_rows, T* target,
                  Index add) {
  const Index top = run.row * BUNDLE;
  const Index end = run.column + run.count;
  Index first = run.column;
#ifndef __CUDACC__
  if (source_rows.inner == 1 && top + BUNDLE <= source_rows.count) {
    const S* in[BUNDLE];
    T* out[BUNDLE];
    for (int r = 0; r < BUNDLE; ++r) {
      in[r] = source + row_start(source_rows, top + r);
      out[r] = target + row_start(target_rows, top + r);
    }
    for (int done = WINDOW; done > 0 && first < end; first += done) {
      const int most =
          int(lesser<Index>(end - first, done + 8));  // a few more than fitted last time
      done = filter_transposed(taps, index, weight, outputs, first, most, in, out, add);
    }
  }
#endif
  constexpr int rows = 4;  // at a time, for whatever is left
  for (Index row = top; first < end && row < lesser(top + BUNDLE, source_rows.count); row += rows) {
    const S* in[rows];
    T* out[rows];
    UNROLL
    for (int r = 0; r < rows; ++r) {  // spare rows repeat the last
      in[r] = source + row_start(source_rows, lesser(row + r, source_rows.count - 1));
      out[r] = target + row_start(target_rows, lesser(row + r, source_rows.count - 1));
    }
    for (Index j = first; j < end; ++j) {
      T sum[rows];
      UNROLL
      for (int r = 0; r < rows; ++r) sum[r] = add ? out[r][j * target_rows.inner] : 0;
      ROLLED
      for (Index at = j; at < taps * outputs; at += outputs) {
        const T factor = narrowed<T>(weight[at]);
        if (factor == 0) continue;
        const Index i = index[at] * source_rows.inner;
        UNROLL
        for (int r = 0; r < rows; ++r) sum[r] += factor * T(in[r][i]);
      }
      UNROLL
      for (int r = 0; r < rows; ++r) out[r][j * target_rows.inner] = sum[r];
    }
  }
}
