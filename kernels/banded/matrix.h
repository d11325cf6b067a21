// Banded matrices as callers store them.
#pragma once
#include "core/complex.h"

// Entry (i, i + d) of a system is at its offset + start + d * step + i in one of three arrays, for
// d below, on and above the diagonal.
RECORD Band {
  Index size;
  Index lower;  // diagonals below the main one
  Index upper;
  Index hermitian;   // if so, only the part on and below the diagonal is read
  Index conjugated;  // whether the stored numbers are the entries' conjugates
  Index start[3];
  Index step[3];
};

// Where diagonal d starts in its array.
DEVICE Index diagonal_start(const Band& band, Index d) {
  if (d < 0) return band.start[0] + d * band.step[0];
  return d == 0 ? band.start[1] : band.start[2] + d * band.step[2];
}

template <class T>
struct Matrix {
  Band band;
  const T* below;
  const T* on;
  const T* above;

  DEVICE const T* array_of(Index d) const { return d < 0 ? below : d == 0 ? on : above; }

  // Entry (i, i + d), which must be inside the matrix and its band.
  DEVICE T stored(Index i, Index d) const {
    const T value = array_of(d)[diagonal_start(band, d) + i];
    return band.conjugated ? conjugate(value) : value;
  }

  // Any entry of row i.
  DEVICE T at(Index i, Index j) const {
    if (j < 0 || j >= band.size || i - j > band.lower || j - i > band.upper) return T(0);
    if (!band.hermitian || i > j) return stored(i, j - i);
    return i == j ? T(real_part(stored(i, 0))) : conjugate(stored(j, i - j));
  }
};
