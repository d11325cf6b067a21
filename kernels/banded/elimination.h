// Banded LU and Cholesky factorisations, on tiles of several systems side by side.
//
// Entry k of a tile's lane i is at tile[k * LANES + i]. `Width` is how many lanes a call works on:
// all of them on the CPU, and one in a CUDA thread. A row of a tile holds:
//   PIVOTED:          lower multipliers, the inverted pivot, lower + upper entries of U, and lower
//                     flags for the swaps
//   CHOLESKY, GIVEN:  lower entries of L, and its inverted diagonal
#pragma once
#include "core/complex.h"

// A SIMD vector of floats, or a memory sector of a GPU.
constexpr int LANES = 8;

// GIVEN reads a Cholesky factor where CHOLESKY computes one.
enum Factorisation { PIVOTED, CHOLESKY, GIVEN };

DEVICE Index row_length(Index lower, Index upper, bool pivoted) {
  return pivoted ? 3 * lower + upper + 1 : lower + 1;
}

// The sizes of one system's pivots, as they are met.
template <class Real>
struct PivotRange {
  // Beyond epsilon over the least normal number, a reciprocal loses digits to underflow.
  static constexpr double HUGE_PIVOT = sizeof(Real) == 4 ? 1e31 : 1e292;

  Real least, largest;

  DEVICE bool has_bad_pivot() const { return least <= 0; }
  DEVICE bool has_huge_pivot() const { return largest > Real(HUGE_PIVOT); }
};

// The same for the lanes of a tile, stored so that a loop over them vectorises.
template <class Real, int Width>
struct PivotRanges {
  Real least[Width], largest[Width];

  DEVICE PivotRanges() {
    EACH(i, Width) least[i] = largest[i] = 1;
  }

  DEVICE void note(int i, Real size) {
    least[i] = lesser(least[i], size);
    largest[i] = greater(largest[i], size);
  }

  DEVICE PivotRange<Real> of(int i) const { return {least[i], largest[i]}; }
};

// Gaussian elimination with partial pivoting. Each lane swaps its own rows, by selection.
template <int Width, class T>
DEVICE void factor_pivoted(Index size, Index lower, Index upper, T* tile,
                           PivotRanges<RealOf<T>, Width>& pivots) {
  const Index length = row_length(lower, upper, true) * LANES;
  const Index next_row = length - LANES;  // from an entry to the one below it in the matrix
  for (Index j = 0; j < size; ++j) {
    T* pivot = tile + j * length + lower * LANES;
    const Index rows_below = lesser(lower, size - 1 - j);
    for (Index r = 1; r <= rows_below; ++r) {
      T* other = pivot + r * next_row;
      T* swapped = pivot + (lower + upper + r) * LANES;
      EACH(i, Width) swapped[i] = T(size_of(other[i]) > size_of(pivot[i]) ? 1 : 0);
      for (Index m = 0; m <= lower + upper; ++m) {
        EACH(i, Width) {
          const T own = pivot[m * LANES + i];
          const T others = other[m * LANES + i];
          const bool swap = real_part(swapped[i]) != 0;
          pivot[m * LANES + i] = swap ? others : own;
          other[m * LANES + i] = swap ? own : others;
        }
      }
    }
    EACH(i, Width) {
      pivots.note(i, size_of(pivot[i]));
      pivot[i] = reciprocal(pivot[i]);
    }
    for (Index r = 1; r <= rows_below; ++r) {
      T* other = pivot + r * next_row;
      EACH(i, Width) other[i] = other[i] * pivot[i];
      for (Index m = 1; m <= lower + upper; ++m) {
        EACH(i, Width)
          other[m * LANES + i] = other[m * LANES + i] - other[i] * pivot[m * LANES + i];
      }
    }
  }
}

// Solves in place for x[row * stride + i], i < count. With Own = 1 each i has its own lane of the
// tile; with Own = 0 they are right-hand sides of the one lane that `tile` points at.
template <int Own, class T>
DEVICE void substitute_pivoted(Index size, Index lower, Index upper, const T* tile, T* x,
                               Index stride, int count) {
  const Index length = row_length(lower, upper, true) * LANES;
  for (Index j = 0; j < size; ++j) {
    const T* pivot = tile + j * length + lower * LANES;
    const Index rows_below = lesser(lower, size - 1 - j);
    T* here = x + j * stride;
    for (Index r = 1; r <= rows_below; ++r) {
      const T* swapped = pivot + (lower + upper + r) * LANES;
      EACH(i, count) {
        const T own = here[i];
        const T others = here[r * stride + i];
        const bool swap = real_part(swapped[Own * i]) != 0;
        here[i] = swap ? others : own;
        here[r * stride + i] = swap ? own : others;
      }
    }
    for (Index r = 1; r <= rows_below; ++r) {
      const T* multiplier = pivot + r * (length - LANES);
      EACH(i, count) here[r * stride + i] = here[r * stride + i] - multiplier[Own * i] * here[i];
    }
  }
  for (Index j = size - 1; j >= 0; --j) {
    const T* pivot = tile + j * length + lower * LANES;
    T* here = x + j * stride;
    for (Index m = lesser(lower + upper, size - 1 - j); m > 0; --m) {
      EACH(i, count) here[i] = here[i] - pivot[m * LANES + Own * i] * here[m * stride + i];
    }
    EACH(i, count) here[i] = here[i] * pivot[Own * i];
  }
}

// Row u of a tile of Cholesky factors, placed so that entry (u, v) is at row[v * LANES].
template <class T>
DEVICE T* cholesky_row(T* tile, Index lower, Index u) {
  return tile + (u + 1) * lower * LANES;
}

// left[i] -= term(v, i) for first <= v < end. Taking two at a time halves the chain of latencies.
template <class T, class Term>
DEVICE void subtract_terms(T* left, int count, Index first, Index end, Term term) {
  Index v = first;
  for (; v + 1 < end; v += 2) {
    EACH(i, count) left[i] = left[i] - (term(v, i) + term(v + 1, i));
  }
  if (v < end) {
    EACH(i, count) left[i] = left[i] - term(v, i);
  }
}

// Cholesky's method, row by row. invert(i, pivot, entry) gives what lane i stores on the diagonal
// of L, for the pivot that is left of that entry of the matrix: usually 1 / sqrt(pivot).
template <int Width, class T, class Invert>
DEVICE void factor_cholesky(Index size, Index lower, T* tile, Invert invert) {
  for (Index u = 0; u < size; ++u) {
    T* row = cholesky_row(tile, lower, u);
    const Index first = greater<Index>(0, u - lower);
    for (Index v = first; v <= u; ++v) {
      const T* above = cholesky_row(tile, lower, v);
      T* entry = row + v * LANES;
      T left[Width];
      EACH(i, Width) left[i] = entry[i];
      subtract_terms(left, Width, first, v, [&](Index w, int i) {
        return row[w * LANES + i] * conjugate(above[w * LANES + i]);
      });
      if (v < u) {
        EACH(i, Width) entry[i] = left[i] * above[v * LANES + i];
      } else {
        EACH(i, Width) entry[i] = T(invert(i, real_part(left[i]), real_part(entry[i])));
      }
    }
  }
}

// Inverts the diagonal of a factor that is given.
template <int Width, class T>
DEVICE void invert_diagonal(Index size, Index lower, T* tile,
                            PivotRanges<RealOf<T>, Width>& pivots) {
  for (Index u = 0; u < size; ++u) {
    T* diagonal = cholesky_row(tile, lower, u) + u * LANES;
    EACH(i, Width) {
      pivots.note(i, size_of(diagonal[i]));
      diagonal[i] = reciprocal(diagonal[i]);
    }
  }
}

// Solves L L' x = b in place. The arguments are as for substitute_pivoted; count is Width at most.
template <int Width, int Own, class T>
DEVICE void substitute_cholesky(Index size, Index lower, const T* tile, T* x, Index stride,
                                int count) {
  T value[Width];
  for (Index u = 0; u < size; ++u) {
    const T* row = cholesky_row(tile, lower, u);
    EACH(i, count) value[i] = x[u * stride + i];
    subtract_terms(value, count, greater<Index>(0, u - lower), u,
                   [&](Index v, int i) { return row[v * LANES + Own * i] * x[v * stride + i]; });
    EACH(i, count) x[u * stride + i] = value[i] * row[u * LANES + Own * i];
  }
  for (Index u = size - 1; u >= 0; --u) {
    const T* row = cholesky_row(tile, lower, u);
    EACH(i, count) {
      value[i] = x[u * stride + i] * conjugate(row[u * LANES + Own * i]);
      x[u * stride + i] = value[i];
    }
    for (Index v = u - 1; v >= greater<Index>(0, u - lower); --v) {
      EACH(i, count)
        x[v * stride + i] = x[v * stride + i] - conjugate(row[v * LANES + Own * i]) * value[i];
    }
  }
}
