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
    // Lanes beyond the batch repeat its last system. Reading all lanes at once overlaps their misses.
    const auto own = [&](int i) { return lesser(system + i, batch.systems - 1); };
    const auto size_in = [&](int i) { return own(i) == batch.systems - 1 ? batch.last_size : size; };
    decltype(taint(T())) tainted[lanes] = {};
    const auto copy = [&](const T* source, Index operand, Index shift, Index low, Index scale,
                          Index trim, T filler, bool flip, T* target, Index stride) {
      Index start[lanes];
      UNROLL for (int i = 0; i < lanes; ++i) start[i] = offsets[operand * batch.systems + own(i)] + shift;
      const Index whole = size_in(lanes - 1) * scale - trim;
      for (Index k = first * scale; k < end * scale; ++k) {
        T value[lanes];
        if (k >= low && k < whole) {
          UNROLL for (int i = 0; i < lanes; ++i) value[i] = source[start[i] + k];
        } else {
          ROLLED for (int i = 0; i < lanes; ++i)
            value[i] = k >= low && k < size_in(i) * scale - trim ? source[start[i] + k] : filler;
        }
        UNROLL for (int i = 0; i < lanes; ++i) target[k * stride + i] = flip ? conjugate(value[i]) : value[i];
      }
      for (Index k = first * scale; k < end * scale; ++k) EACH(i, lanes) tainted[i] += taint(target[k * stride + i]);
    };
    ROLLED for (Index c = 0, d = -band.lower; c <= kept; ++c, ++d) {
      const int part = d < 0 ? 0 : d == 0 ? 1 : 2;
      const Index shift = d < 0 ? band.start[0] + d * band.step[0]
                                : d == 0 ? band.start[1] : band.start[2] + d * band.step[2];
      copy(d < 0 ? below : d == 0 ? on : above, part, shift, -d, 1, greater<Index>(d, 0),
           T(d == 0 ? 1 : 0), band.conjugated, tile + c * LANES, length * LANES);
    }
    for (Index row = first; batch.method == PIVOTED && row < end; ++row)  // room for fill-in
      for (Index c = kept + 1; c <= kept + band.lower; ++c)
        EACH(i, lanes) tile[(row * length + c) * LANES + i] = T(0);
    if (batch.sides) copy(b, 3, 0, 0, batch.sides, 0, T(0), false, sides, LANES);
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

// Substitutes through L and its conjugate transpose, for one right-hand side whose entries are
// `stride` apart. Returns a number that is not zero if it met one that is not finite.
template <class T>
DEVICE auto substitute_column(const Matrix<T>& l, T* x, Index stride, bool* singular) {
  const Index size = l.band.size, lower = l.band.lower;
  decltype(taint(T())) tainted = 0;
  for (Index u = 0; u < size; ++u) {
    T sum = x[u * stride];
    for (Index d = lesser(lower, u); d > 0; --d) sum = sum - l.stored(u, -d) * x[(u - d) * stride];
    if (size_of(l.stored(u, 0)) == 0) raise_flag(singular);
    x[u * stride] = sum * reciprocal(l.stored(u, 0));
    tainted += taint(l.stored(u, 0));
  }
  for (Index u = size - 1; u >= 0; --u) {
    T sum = x[u * stride];
    for (Index d = lesser(lower, size - 1 - u); d > 0; --d)
      sum = sum - conjugate(l.stored(u + d, -d)) * x[(u + d) * stride];
    tainted += taint(x[u * stride] = sum * conjugate(reciprocal(l.stored(u, 0))));
  }
  return tainted;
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
  if (run.count == 1) {  // sums then stay in registers
    if (substitute_column(l, own, stride, faults + run.row) != 0) raise_flag(faults + batch.systems + run.row);
    return;
  }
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
