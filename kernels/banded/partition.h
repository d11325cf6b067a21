// One long banded system cut into pieces that are solved side by side.
//
// Piece p is rows p * period to p * period + inner, and the `gap` rows after it are a separator.
// Each piece is solved for the right-hand sides and for its couplings with the separators on either
// side, as spikes[piece][row][sides + 2 gap]. That leaves a short banded system for the separators.
#pragma once
#include "banded/matrix.h"

RECORD Cuts {
  Index pieces;
  Index inner;  // the rows of a piece
  Index gap;    // the rows of a separator; the period is inner + gap
  Index sides;  // right-hand sides
};

// Sets the spikes to their right-hand sides: b, and the columns of A that belong to the separators.
// Columns are the rows of a piece x (sides + 2 gap). Rows are pieces.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL spike_sides(Run<4096> run, Band band, Cuts cuts, const T* below, const T* on, const T* above,
                   const T* b, T* spikes) {
  const Matrix<T> a{band, below, on, above};
  const Index width = cuts.sides + 2 * cuts.gap;
  const Index start = run.row * (cuts.inner + cuts.gap);
  Index i = start + run.column / width;
  Index k = run.column % width;
  for (Index at = run.column; at < run.column + run.count; ++at) {
    const Index place = k - cuts.sides;  // in the separator before, and then in the one after
    const Index j = start - cuts.gap + place + (place < cuts.gap ? 0 : cuts.inner);
    T value = T(0);
    if (i < band.size) value = place < 0 ? b[i * cuts.sides + k] : a.at(i, j);
    spikes[run.row * cuts.inner * width + at] = value;
    if (++k == width) {
      k = 0;
      ++i;
    }
  }
}

// The Schur complement in SciPy's storage with 2 gap - 1 diagonals on either side, its right-hand
// sides, and corner[separator][i][j], the diagonal blocks before the piece on the right is taken
// off. Columns are the rows of all separators.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL reduce_separators(Run<64> run, Band band, Cuts cuts, const T* below, const T* on,
                         const T* above, const T* b, const T* spikes, T* reduced, T* sides,
                         T* corner) {
  const Matrix<T> a{band, below, on, above};
  const Index gap = cuts.gap;
  const Index width = cuts.sides + 2 * gap;
  const Index size = (cuts.pieces - 1) * gap;
  for (Index r = run.column; r < run.column + run.count; ++r) {
    const Index separator = r / gap;
    const Index first = separator * (cuts.inner + gap) + cuts.inner;
    const Index i = first + r % gap;
    const T* ahead = spikes + (separator + 1) * cuts.inner * width;
    // Row i of A times spike k of the piece on the left (-1) or on the right (+1).
    const auto through = [&](int side, Index k) {
      T sum = T(0);
      for (Index m = 0; m < gap; ++m) {
        sum = sum + (side < 0 ? a.at(i, first - 1 - m) * ahead[-(1 + m) * width + k]
                              : a.at(i, first + gap + m) * ahead[m * width + k]);
      }
      return sum;
    };
    const auto put = [&](Index column, T value) {
      if (column >= 0 && column < size) reduced[(2 * gap - 1 + r - column) * size + column] = value;
    };
    for (Index k = 0; k < cuts.sides; ++k)
      sides[r * cuts.sides + k] = b[i * cuts.sides + k] - through(-1, k) - through(1, k);
    const Index left = cuts.sides;  // the first spike of each separator
    const Index right = left + gap;
    for (Index m = 0; m < gap; ++m) {
      corner[r * gap + m] = a.at(i, first + m) - through(-1, right + m);
      put((separator - 1) * gap + m, T(0) - through(-1, left + m));
      put(separator * gap + m, corner[r * gap + m] - through(1, left + m));
      put((separator + 1) * gap + m, T(0) - through(1, right + m));
    }
  }
}

// x from the spikes and the separators' solution. Rows are pieces; columns are period x sides.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL join_pieces(Run<4096> run, Cuts cuts, Index size, const T* spikes, const T* separators,
                   T* x) {
  const Index gap = cuts.gap;
  const Index width = cuts.sides + 2 * gap;
  const Index start = run.row * (cuts.inner + gap);
  // The first and last pieces have a separator on one side only.
  const Index from = run.row ? 0 : gap;
  const Index to = run.row < cuts.pieces - 1 ? 2 * gap : gap;
  Index row = run.column / cuts.sides;
  Index k = run.column % cuts.sides;
  for (int done = 0; done < run.count && start + row < size; ++done) {
    T value;
    if (row < cuts.inner) {
      const T* spike = spikes + (run.row * cuts.inner + row) * width;
      value = spike[k];
      for (Index m = from; m < to; ++m) {
        value =
            value - spike[cuts.sides + m] * separators[((run.row - 1) * gap + m) * cuts.sides + k];
      }
    } else {
      value = separators[(run.row * gap + row - cuts.inner) * cuts.sides + k];
    }
    x[(start + row) * cuts.sides + k] = value;
    if (++k == cuts.sides) {
      k = 0;
      ++row;
    }
  }
}

// Raises `inexact` if some row's residual exceeds `tolerance` times the size of its terms, with
// every unknown of a right-hand side counted as at least floor[side]. Columns are rows of the
// system.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL check_residual(Run<4096> run, Band band, Index sides, const T* below, const T* on,
                      const T* above, const T* b, const T* x, const double* floor, double tolerance,
                      bool* inexact) {
  const Matrix<T> a{band, below, on, above};
  for (Index i = run.column; i < run.column + run.count; ++i) {
    for (Index k = 0; k < sides; ++k) {
      T left = b[i * sides + k];
      double terms = size_of(left);
      for (Index j = greater<Index>(0, i - band.lower); j <= lesser(band.size - 1, i + band.upper);
           ++j) {
        left = left - a.at(i, j) * x[j * sides + k];
        terms += size_of(a.at(i, j)) * (size_of(x[j * sides + k]) + floor[k]);
      }
      if (!(size_of(left) <= tolerance * terms)) raise_flag(inexact);
    }
  }
}

// The pieces whose ordinary Cholesky factors are those of the whole Hermitian matrix. Piece p
// starts at the separator before it, with that block as elimination from the left leaves it, and
// takes in the separator after it. `factor` is that of the reduced system. All in lower form:
// pieces[p][d][j]. Rows are pieces x (gap + 1); columns are inner + 2 gap.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL restart_pieces(Run<4096> run, Band band, Cuts cuts, const T* below, const T* on,
                      const T* corner, const T* factor, T* pieces) {
  const Matrix<T> a{band, below, on, on};
  const Index gap = cuts.gap;
  const Index piece = run.row / (gap + 1);
  const Index d = run.row % (gap + 1);
  const Index start = piece * (cuts.inner + gap) - gap;
  const Index size = (cuts.pieces - 1) * gap;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const Index column = start + j;
    T entry = column >= 0 && column + d < band.size ? a.at(column + d, column) : T(d == 0 ? 1 : 0);
    if (piece > 0 && j + d < gap) {
      const Index own = (piece - 1) * gap;
      entry = corner[(own + j + d) * gap + j];
      for (Index m = greater<Index>(0, own - gap); m < own; ++m) {
        entry = entry -
                factor[(own + j + d - m) * size + m] * conjugate(factor[(own + j - m) * size + m]);
      }
    }
    pieces[run.row * (cuts.inner + 2 * gap) + j] = entry;
  }
}
