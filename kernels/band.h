// Banded matrices as callers store them, and their factors interleaved over systems.
#pragma once
#include "numbers.h"

// Systems are interleaved in tiles of this many: a SIMD vector, or a memory sector of a GPU.
constexpr int LANES = 8;

// Entry (i, i + d) of a system is at its offset + start + d * step + i in one of three arrays, for
// d below, on and above the diagonal. A Hermitian matrix is read from the part below alone.
RECORD Band {
  Index size;
  Index lower;
  Index upper;
  Index hermitian;
  Index conjugated;
  Index start[3];
  Index step[3];
};

template <class T>
struct Matrix {
  Band band;
  const T *below, *on, *above;

  // For i and i + d inside the matrix and d inside the band.
  DEVICE T stored(Index i, Index d) const {
    const T value = d < 0    ? below[band.start[0] + d * band.step[0] + i]
                    : d == 0 ? on[band.start[1] + i]
                             : above[band.start[2] + d * band.step[2] + i];
    return band.conjugated ? conjugate(value) : value;
  }

  DEVICE T at(Index i, Index j) const {
    if (j < 0 || j >= band.size || i - j > band.lower || j - i > band.upper) return T(0);
    if (!band.hermitian) return stored(i, j - i);
    return i == j ? T(real_part(stored(i, 0))) : i > j ? stored(i, j - i) : conjugate(stored(j, i - j));
  }
};

// How a tile of factors is used. A row of a tile holds, each LANES times:
//   PIVOTED:  lower multipliers, the inverted pivot, lower + upper entries of U, lower swap flags
//   the rest: lower entries of L and its inverted diagonal
// FACTORED reads a Cholesky factor where CHOLESKY computes one.
enum Method { PIVOTED, CHOLESKY, FACTORED };

DEVICE Index row_length(const Band& band, int method) {
  return method == PIVOTED ? 3 * band.lower + band.upper + 1 : band.lower + 1;
}

// Gaussian elimination with partial pivoting. Each lane swaps its own rows, by selection.
template <int Width, class T>
DEVICE void factor_pivoted(Index size, Index lower, Index upper, T* tile, bool* failed) {
  const Index length = (3 * lower + upper + 1) * LANES;
  decltype(size_of(T())) least[Width];
  EACH(i, Width) least[i] = 1;
  for (Index j = 0; j < size; ++j) {
    T* pivot = tile + j * length + lower * LANES;
    const Index rows = lesser(lower, size - 1 - j);
    for (Index r = 1; r <= rows; ++r) {
      T *other = pivot + r * (length - LANES), *flag = pivot + (lower + upper + r) * LANES;
      EACH(i, Width) flag[i] = T(size_of(other[i]) > size_of(pivot[i]) ? 1 : 0);
      for (Index m = 0; m <= lower + upper; ++m) EACH(i, Width) {
        const T a = pivot[m * LANES + i], b = other[m * LANES + i];
        const bool swap = real_part(flag[i]) != 0;
        pivot[m * LANES + i] = swap ? b : a, other[m * LANES + i] = swap ? a : b;
      }
    }
    EACH(i, Width) least[i] = lesser(least[i], size_of(pivot[i])), pivot[i] = reciprocal(pivot[i]);
    for (Index r = 1; r <= rows; ++r) {
      T* other = pivot + r * (length - LANES);
      EACH(i, Width) other[i] = other[i] * pivot[i];
      for (Index m = 1; m <= lower + upper; ++m) EACH(i, Width)
        other[m * LANES + i] = other[m * LANES + i] - other[i] * pivot[m * LANES + i];
    }
  }
  for (int i = 0; i < Width; ++i) failed[i] = least[i] == 0;
}

template <int Width, class T>
DEVICE void factor_cholesky(Index size, Index lower, bool given, T* tile, bool* failed) {
  typedef decltype(size_of(T())) Real;
  Real least[Width];
  EACH(i, Width) least[i] = 1;
  for (Index u = 0; u < size; ++u) {
    T* row = tile + (u + 1) * lower * LANES;  // entry (u, v) is at row[v * LANES]
    if (given) {
      EACH(i, Width) {
        least[i] = lesser(least[i], size_of(row[u * LANES + i]));
        row[u * LANES + i] = reciprocal(row[u * LANES + i]);
      }
      continue;
    }
    const Index start = greater<Index>(0, u - lower);
    for (Index v = start; v <= u; ++v) {
      const T* above = tile + (v + 1) * lower * LANES;
      T* entry = row + v * LANES;
      for (Index w = start; w < v; ++w)
        EACH(i, Width) entry[i] = entry[i] - row[w * LANES + i] * conjugate(above[w * LANES + i]);
      if (v < u) {
        EACH(i, Width) entry[i] = entry[i] * above[v * LANES + i];
      } else {
        EACH(i, Width) {
          least[i] = lesser(least[i], real_part(entry[i]));
          entry[i] = T(1 / Real(sqrt(real_part(entry[i]))));
        }
      }
    }
  }
  for (int i = 0; i < Width; ++i) failed[i] = least[i] <= 0;
}

// Solves in place for x[row * stride + i], i < count. With Own = 1 each i has its own lane of the
// tile; with Own = 0 they are right-hand sides of the one lane that `tile` points at.
template <int Own, class T>
DEVICE void substitute(Index size, Index lower, Index upper, bool pivoted, const T* tile, T* x,
                       Index stride, int count) {
  if (pivoted) {
    const Index length = (3 * lower + upper + 1) * LANES;
    for (Index j = 0; j < size; ++j) {
      const T* pivot = tile + j * length + lower * LANES;
      const Index rows = lesser(lower, size - 1 - j);
      T* here = x + j * stride;
      for (Index r = 1; r <= rows; ++r) EACH(i, count) {
        const T a = here[i], b = here[r * stride + i];
        const bool swap = real_part(pivot[(lower + upper + r) * LANES + Own * i]) != 0;
        here[i] = swap ? b : a, here[r * stride + i] = swap ? a : b;
      }
      for (Index r = 1; r <= rows; ++r) EACH(i, count)
        here[r * stride + i] = here[r * stride + i] - pivot[r * (length - LANES) + Own * i] * here[i];
    }
    for (Index j = size - 1; j >= 0; --j) {
      const T* pivot = tile + j * length + lower * LANES;
      T* here = x + j * stride;
      for (Index m = lesser(lower + upper, size - 1 - j); m > 0; --m)
        EACH(i, count) here[i] = here[i] - pivot[m * LANES + Own * i] * here[m * stride + i];
      EACH(i, count) here[i] = here[i] * pivot[Own * i];
    }
    return;
  }
  for (Index u = 0; u < size; ++u) {
    const T* row = tile + (u + 1) * lower * LANES;
    T* here = x + u * stride;
    for (Index v = greater<Index>(0, u - lower); v < u; ++v)
      EACH(i, count) here[i] = here[i] - row[v * LANES + Own * i] * x[v * stride + i];
    EACH(i, count) here[i] = here[i] * row[u * LANES + Own * i];
  }
  for (Index u = size - 1; u >= 0; --u) {
    const T* row = tile + (u + 1) * lower * LANES;
    T* here = x + u * stride;
    EACH(i, count) here[i] = here[i] * conjugate(row[u * LANES + Own * i]);
    for (Index v = u - 1; v >= greater<Index>(0, u - lower); --v)
      EACH(i, count) x[v * stride + i] = x[v * stride + i] - conjugate(row[v * LANES + Own * i]) * here[i];
  }
}
