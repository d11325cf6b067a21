// Batches of banded systems, one to a SIMD lane or CUDA thread.
//
// offsets[operand][system] says where a system starts in `below`, `on`, `above` and b, which serves
// broadcasting and the pieces of a long system alike.
#pragma once
#include "band.h"

RECORD Systems {
  Index systems;
  Index first;   // the system in lane 0 of this launch's tile 0
  Index method;
  Index sides;   // right-hand sides to carry through the tiles
  Index last_size;  // of the last system; its further rows count as the identity
};

// Rows are tiles, columns LANES x size. The phases copy into the tile, factor and solve, and copy
// x[system][row][side] out. Copies take eight systems side by side, so a GPU moves whole sectors.
// faults[0][system] marks a bad pivot, and faults[1][system] a number that is not finite.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_tiles(Run<1024> run, Band band, Systems batch, const Index* offsets, const T* below,
                   const T* on, const T* above, const T* b, T* tiles, T* x, bool* faults) {
  constexpr int lanes = WIDTH > 1 ? LANES : 1;
  const Index size = band.size, length = row_length(band, int(batch.method));
  const Index lane = run.column % LANES, first = run.column / LANES;
  const Index end = first + (run.count + LANES - 1) / LANES, system = batch.first + run.row * LANES + lane;
  T* tile = tiles + run.row * size * (length + batch.sides) * LANES + lane;
  T* sides = tile + size * length * LANES;
  const int present = int(lesser<Index>(lanes, batch.systems - system));
  if (run.phase == 0) {
    const Index kept = band.lower + (batch.method == PIVOTED ? band.upper : 0);
    for (Index row = first; row < end; ++row)
      for (Index c = 0; c < length; ++c)
        EACH(i, lanes) tile[(row * length + c) * LANES + i] = T(c == band.lower ? 1 : 0);
    for (Index k = first * batch.sides; k < end * batch.sides; ++k)
      EACH(i, lanes) sides[k * LANES + i] = T(0);
    for (int i = 0; i < present; ++i) {
      const Index* own = offsets + system + i;
      const Matrix<T> a{band, below + own[0], on + own[batch.systems], above + own[2 * batch.systems]};
      const Index rows = system + i == batch.systems - 1 ? batch.last_size : size;
      for (Index c = 0, d = -band.lower; c <= kept; ++c, ++d)
        for (Index row = greater(first, -d); row < lesser(end, rows - greater<Index>(d, 0)); ++row)
          tile[(row * length + c) * LANES + i] = a.stored(row, d);
      for (Index k = first * batch.sides; k < lesser(end, rows) * batch.sides; ++k)
        sides[k * LANES + i] = b[own[3 * batch.systems] + k];
    }
    decltype(taint(T())) tainted[lanes] = {};
    for (Index row = first; row < end; ++row)
      for (Index c = 0; c <= kept; ++c) EACH(i, lanes) tainted[i] += taint(tile[(row * length + c) * LANES + i]);
    for (int i = 0; i < present; ++i)
      if (tainted[i] != 0) raise_flag(faults + batch.systems + system + i);
  } else if (run.phase == 1 && first == 0) {
    const bool pivoted = batch.method == PIVOTED;
    bool failed[lanes];
    if (pivoted && band.lower == 1 && band.upper == 1) {  // the same code, with its loops unrolled
      factor_pivoted<lanes>(size, 1, 1, tile, failed);
      for (Index side = 0; side < batch.sides; ++side)
        substitute<1>(size, 1, 1, true, tile, sides + side * LANES, batch.sides * LANES, lanes);
    } else {
      if (pivoted) {
        factor_pivoted<lanes>(size, band.lower, band.upper, tile, failed);
      } else {
        factor_cholesky<lanes>(size, band.lower, batch.method == FACTORED, tile, failed);
      }
      for (Index side = 0; side < batch.sides; ++side)
        substitute<1>(size, band.lower, band.upper, pivoted, tile, sides + side * LANES,
                      batch.sides * LANES, lanes);
    }
    for (int i = 0; i < present; ++i)
      if (failed[i]) raise_flag(faults + system + i);
  } else if (run.phase == 2) {
    decltype(taint(T())) tainted[lanes] = {};
    for (Index k = first * batch.sides; k < end * batch.sides; ++k)
      EACH(i, lanes) tainted[i] += taint(sides[k * LANES + i]);
    for (int i = 0; i < present; ++i) {
      for (Index k = first * batch.sides; k < end * batch.sides; ++k)
        x[(system + i) * size * batch.sides + k] = sides[k * LANES + i];
      if (tainted[i] != 0) raise_flag(faults + batch.systems + system + i);
    }
  }
}

// Solves x[system][row][side] in place with factors that are already in tiles.
// Rows are systems; columns are right-hand sides.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_sides(Run<64> run, Band band, Systems batch, const T* tiles, T* x, bool* faults) {
  const Index length = row_length(band, int(batch.method)), system = batch.first + run.row;
  const T* tile = tiles + run.row / LANES * band.size * length * LANES + run.row % LANES;
  T* own = x + system * band.size * batch.sides + run.column;
  substitute<0>(band.size, band.lower, band.upper, batch.method == PIVOTED, tile, own, batch.sides,
                run.count);
  decltype(taint(T())) tainted[WIDTH] = {};
  for (Index row = 0; row < band.size; ++row)
    EACH(i, run.count) tainted[i] += taint(own[row * batch.sides + i]);
  for (int i = 0; i < run.count; ++i)
    if (tainted[i] != 0) raise_flag(faults + batch.systems + system);
}

// Cholesky factors from tiles to factor[system][d][j] = L(j + d, j), SciPy's lower form.
// Rows are systems x (lower + 1).
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL export_cholesky(Run<1024> run, Band band, Systems batch, const T* tiles, T* factor) {
  const Index length = band.lower + 1, system = run.row / length, d = run.row % length;
  const T* tile = tiles + system / LANES * band.size * length * LANES + system % LANES;
  T* out = factor + (batch.first * length + run.row) * band.size;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const T entry = j + d < band.size ? tile[((j + d) * length + band.lower - d) * LANES] : T(0);
    out[j] = d ? entry : reciprocal(entry);
  }
}

// Solves x[system][row][side] in place, straight from given Cholesky factors: for systems too few
// to fill tiles. Rows are systems; columns are right-hand sides.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_factored(Run<64> run, Band band, Systems batch, const Index* offsets, const T* factor,
                      T* x, bool* faults) {
  const T* entries = factor + offsets[run.row];
  const Matrix<T> l{band, entries, entries, entries};
  const Index stride = batch.sides;
  T* own = x + run.row * band.size * stride + run.column;
  decltype(taint(T())) tainted = 0;
  for (Index u = 0; u < band.size; ++u) {
    T* here = own + u * stride;
    for (Index d = lesser(band.lower, u); d > 0; --d) {
      const T entry = l.stored(u, -d);
      for (int i = 0; i < run.count; ++i) here[i] = here[i] - entry * here[i - d * stride];
    }
    if (size_of(l.stored(u, 0)) == 0) raise_flag(faults + run.row);
    const T inverse = reciprocal(l.stored(u, 0));
    for (int i = 0; i < run.count; ++i) here[i] = here[i] * inverse;
    tainted += taint(l.stored(u, 0));
  }
  for (Index u = band.size - 1; u >= 0; --u) {
    T* here = own + u * stride;
    for (Index d = lesser(band.lower, band.size - 1 - u); d > 0; --d) {
      const T entry = conjugate(l.stored(u + d, -d));
      for (int i = 0; i < run.count; ++i) here[i] = here[i] - entry * here[i + d * stride];
    }
    const T inverse = conjugate(reciprocal(l.stored(u, 0)));
    for (int i = 0; i < run.count; ++i) tainted += taint(here[i] = here[i] * inverse);
  }
  if (tainted != 0) raise_flag(faults + batch.systems + run.row);
}
