// Batches of banded systems, one to a SIMD lane or CUDA thread.
//
// offsets[operand][system] says where a system starts in the operands `below`, `on`, `above` and b,
// which serves broadcasting and the pieces of a long system alike. Solutions are
// x[system][row][side], and what went wrong is raised in faults[fault][system].
#pragma once
#include "banded/elimination.h"
#include "banded/matrix.h"

RECORD Systems {
  Index systems;
  Index first;  // the system in lane 0 of this launch's tile 0
  Index factorisation;
  Index sides;      // right-hand sides to carry through the tiles
  Index last_size;  // of the last system; its further rows count as the identity
};

enum Fault { BAD_PIVOT, NOT_FINITE, HUGE_PIVOT };

DEVICE void raise_fault(const Systems& batch, bool* faults, Fault fault, Index system) {
  raise_flag(faults + fault * batch.systems + system);
}

template <class Real>
DEVICE void report_pivots(const Systems& batch, bool* faults, Index system,
                          PivotRange<Real> pivots) {
  if (pivots.has_bad_pivot()) raise_fault(batch, faults, BAD_PIVOT, system);
  if (pivots.has_huge_pivot()) raise_fault(batch, faults, HUGE_PIVOT, system);
}

// One diagonal of the matrices, or their right-hand sides, as a source to be copied into a tile.
template <class T>
struct Strip {
  const T* array;
  const Index* offsets;  // of each system in the array
  Index start;           // of element 0, from there
  Index per_row;         // elements
  Index lacks_first;     // so many elements at each end lie outside the matrix,
  Index lacks_last;
  T filler;  // and stand for this
  bool conjugated;
};

// What one work item of solve_tiles sees: `Lanes` systems from `system` on, and some of their rows.
template <class T, int Lanes>
struct TilePart {
  Band band;
  Systems batch;
  Index system;
  Index first_row, end_row;
  T* tile;

  DEVICE bool pivoted() const { return batch.factorisation == PIVOTED; }
  DEVICE Index length() const { return row_length(band.lower, band.upper, pivoted()); }
  DEVICE T* sides() const { return tile + band.size * length() * LANES; }  // [row][side][lane]
  DEVICE int lanes_in_use() const { return int(lesser<Index>(Lanes, batch.systems - system)); }

  // Lanes beyond the batch repeat its last system.
  DEVICE Index system_in(int lane) const { return lesser(system + lane, batch.systems - 1); }

  DEVICE Index size_in(int lane) const {
    return system_in(lane) == batch.systems - 1 ? batch.last_size : band.size;
  }

  // target[k * stride + lane] = element k of each lane's strip. Adds their taints to `tainted`.
  DEVICE void copy_in(const Strip<T>& strip, T* target, Index stride, RealOf<T>* tainted) const {
    Index start[Lanes];
    UNROLL
    for (int i = 0; i < Lanes; ++i) start[i] = strip.offsets[system_in(i)] + strip.start;
    const auto end_in = [&](int lane) { return size_in(lane) * strip.per_row - strip.lacks_last; };
    const Index end_in_all = end_in(Lanes - 1);
    const Index first = first_row * strip.per_row;
    const Index end = end_row * strip.per_row;
    const auto entry = [&](T stored) { return strip.conjugated ? conjugate(stored) : stored; };
    // To the same lane's next piece, or else to the next tile.
    const Index ahead = end < end_in_all ? end - first : Lanes * end;
    for (Index k = first; k < end; ++k) {
      // So many short streams defeat the hardware's prefetcher.
      prefetch(strip.array + start[k & (Lanes - 1)] + k + ahead, 1);
      if (k >= strip.lacks_first && k < end_in_all) {
        // Reading all lanes at once overlaps their cache misses.
        T value[Lanes];
        UNROLL
        for (int i = 0; i < Lanes; ++i) value[i] = strip.array[start[i] + k];
        UNROLL
        for (int i = 0; i < Lanes; ++i) target[k * stride + i] = entry(value[i]);
      } else {
        ROLLED
        for (int i = 0; i < Lanes; ++i) {
          const bool inside = k >= strip.lacks_first && k < end_in(i);
          target[k * stride + i] = inside ? entry(strip.array[start[i] + k]) : strip.filler;
        }
      }
    }
    for (Index k = first; k < end; ++k) {
      EACH(i, Lanes) tainted[i] += taint(target[k * stride + i]);
    }
  }

  DEVICE void load(const Matrix<T>& a, const T* b, const Index* offsets, bool* faults) const {
    RealOf<T> tainted[Lanes] = {};
    const Index highest = pivoted() ? band.upper : 0;
    // The right-hand sides follow the diagonals in one loop, so that the copy is compiled once.
    ROLLED
    for (Index d = -band.lower; d <= highest + (batch.sides > 0); ++d) {
      const bool is_b = d > highest;
      const int operand = is_b ? 3 : d < 0 ? 0 : d == 0 ? 1 : 2;
      Strip<T> strip;
      strip.array = is_b ? b : a.array_of(d);
      strip.offsets = offsets + operand * batch.systems;
      strip.start = is_b ? 0 : diagonal_start(band, d);
      strip.per_row = is_b ? batch.sides : 1;
      strip.lacks_first = -d;
      strip.lacks_last = is_b ? 0 : greater<Index>(d, 0);
      strip.filler = T(d == 0 ? 1 : 0);
      strip.conjugated = !is_b && band.conjugated;
      T* target = is_b ? sides() : tile + (band.lower + d) * LANES;
      copy_in(strip, target, is_b ? LANES : length() * LANES, tainted);
    }
    for (Index row = first_row; pivoted() && row < end_row; ++row) {  // room for fill-in
      T* beyond_band = tile + (row * length() + band.lower + band.upper + 1) * LANES;
      for (Index k = 0; k < band.lower; ++k) {
        EACH(i, Lanes) beyond_band[k * LANES + i] = T(0);
      }
    }
    report_taints(tainted, faults);
  }

  DEVICE void solve_pivoted(Index lower, Index upper, PivotRanges<RealOf<T>, Lanes>& pivots) const {
    factor_pivoted<Lanes>(band.size, lower, upper, tile, pivots);
    for (Index side = 0; side < batch.sides; ++side) {
      substitute_pivoted<1>(band.size, lower, upper, tile, sides() + side * LANES,
                            batch.sides * LANES, Lanes);
    }
  }

  DEVICE void factor_and_solve(bool* faults) const {
    typedef RealOf<T> Real;
    PivotRanges<Real, Lanes> pivots;
    if (pivoted() && band.lower == 1 && band.upper == 1) {
      solve_pivoted(1, 1, pivots);  // with constant widths, the loops unroll
    } else if (pivoted()) {
      solve_pivoted(band.lower, band.upper, pivots);
    } else {
      if (batch.factorisation == GIVEN) {
        invert_diagonal<Lanes>(band.size, band.lower, tile, pivots);
      } else {
        factor_cholesky<Lanes>(band.size, band.lower, tile, [&](int i, Real pivot, Real) {
          pivots.note(i, lesser<Real>(pivot, 1));  // the root of a huge pivot is harmless
          return 1 / Real(sqrt(pivot));
        });
      }
      for (Index side = 0; side < batch.sides; ++side) {
        substitute_cholesky<Lanes, 1>(band.size, band.lower, tile, sides() + side * LANES,
                                      batch.sides * LANES, Lanes);
      }
    }
    for (int i = 0; i < lanes_in_use(); ++i) report_pivots(batch, faults, system + i, pivots.of(i));
  }

  DEVICE void store(T* x, bool* faults) const {
    const T* solved = sides();
    const Index first = first_row * batch.sides;
    const Index end = end_row * batch.sides;
    RealOf<T> tainted[Lanes] = {};
    for (Index k = first; k < end; ++k) {
      EACH(i, Lanes) tainted[i] += taint(solved[k * LANES + i]);
    }
    for (int i = 0; i < lanes_in_use(); ++i) {
      T* own = x + (system + i) * band.size * batch.sides;
      for (Index k = first; k < end; ++k) own[k] = solved[k * LANES + i];
    }
    report_taints(tainted, faults);
  }

  DEVICE void report_taints(const RealOf<T>* tainted, bool* faults) const {
    for (int i = 0; i < lanes_in_use(); ++i)
      if (tainted[i] != 0) raise_fault(batch, faults, NOT_FINITE, system + i);
  }
};

// Factors the matrices into `tiles` and, if batch.sides is not 0, solves for b into x.
// Rows are tiles; columns are a system's rows x LANES, so that a GPU moves whole sectors. The
// phases copy into the tile, factor and solve, and copy x out.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_tiles(Run<1024> run, Band band, Systems batch, const Index* offsets, const T* below,
                   const T* on, const T* above, const T* b, T* tiles, T* x, bool* faults) {
  const Index lane = run.column % LANES;
  TilePart<T, (WIDTH > 1 ? LANES : 1)> part;
  part.band = band;
  part.batch = batch;
  part.system = batch.first + run.row * LANES + lane;
  part.first_row = run.column / LANES;
  part.end_row = part.first_row + (run.count + LANES - 1) / LANES;
  part.tile = tiles + run.row * band.size * (part.length() + batch.sides) * LANES + lane;
  if (run.phase == 0)
    part.load(Matrix<T>{band, below, on, above}, b, offsets, faults);
  else if (run.phase == 1 && part.first_row == 0)
    part.factor_and_solve(faults);
  else if (run.phase == 2)
    part.store(x, faults);
}

// Solves x in place with factors that are already in tiles.
// Rows are systems; columns are right-hand sides.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_sides(Run<64> run, Band band, Systems batch, const T* tiles, T* x, bool* faults) {
  const bool pivoted = batch.factorisation == PIVOTED;
  const Index tile_size = band.size * row_length(band.lower, band.upper, pivoted) * LANES;
  const T* tile = tiles + run.row / LANES * tile_size + run.row % LANES;
  const Index system = batch.first + run.row;
  T* own = x + system * band.size * batch.sides + run.column;
  if (pivoted)
    substitute_pivoted<0>(band.size, band.lower, band.upper, tile, own, batch.sides, run.count);
  else
    substitute_cholesky<WIDTH, 0>(band.size, band.lower, tile, own, batch.sides, run.count);
  RealOf<T> tainted[WIDTH] = {};
  for (Index row = 0; row < band.size; ++row) {
    EACH(i, run.count) tainted[i] += taint(own[row * batch.sides + i]);
  }
  for (int i = 0; i < run.count; ++i)
    if (tainted[i] != 0) raise_fault(batch, faults, NOT_FINITE, system);
}

// Cholesky factors from tiles to factor[system][d][j] = L(j + d, j), SciPy's lower form.
// Rows are systems x (lower + 1); columns are j.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL export_cholesky(Run<1024> run, Band band, Systems batch, const T* tiles, T* factor) {
  const Index length = band.lower + 1;
  const Index system = run.row / length;
  const Index d = run.row % length;
  const T* tile = tiles + system / LANES * band.size * length * LANES + system % LANES;
  T* out = factor + (batch.first * length + run.row) * band.size;
  for (Index j = run.column; j < run.column + run.count; ++j) {
    const T entry = j + d < band.size ? cholesky_row(tile, band.lower, j + d)[j * LANES] : T(0);
    out[j] = d == 0 ? reciprocal(entry) : entry;
  }
}

// Solves L L' x = b in place for x[row * stride + i], i < count, straight from the caller's storage
// of L. Returns a number that is not zero if it met one that is not finite.
template <int Width, class T>
DEVICE RealOf<T> substitute_given(const Matrix<T>& l, T* x, Index stride, int count,
                                  PivotRanges<RealOf<T>, 1>& pivots) {
  const Index size = l.band.size;
  const Index lower = l.band.lower;
  RealOf<T> tainted = 0;
  T left[Width];
  for (Index u = 0; u < size; ++u) {
    T* here = x + u * stride;
    for (int i = 0; i < count; ++i) left[i] = here[i];
    for (Index d = lesser(lower, u); d > 0; --d) {
      const T entry = l.stored(u, -d);
      for (int i = 0; i < count; ++i) left[i] = left[i] - entry * here[i - d * stride];
    }
    const T diagonal = l.stored(u, 0);
    const T inverse = reciprocal(diagonal);
    pivots.note(0, size_of(diagonal));
    tainted += taint(diagonal);
    for (int i = 0; i < count; ++i) here[i] = left[i] * inverse;
  }
  for (Index u = size - 1; u >= 0; --u) {
    T* here = x + u * stride;
    for (int i = 0; i < count; ++i) left[i] = here[i];
    for (Index d = lesser(lower, size - 1 - u); d > 0; --d) {
      const T entry = conjugate(l.stored(u + d, -d));
      for (int i = 0; i < count; ++i) left[i] = left[i] - entry * here[i + d * stride];
    }
    const T inverse = conjugate(reciprocal(l.stored(u, 0)));
    for (int i = 0; i < count; ++i) {
      here[i] = left[i] * inverse;
      tainted += taint(here[i]);
    }
  }
  return tainted;
}

// Solves x in place with given Cholesky factors, for systems too few to fill tiles.
// Rows are systems; columns are right-hand sides.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL solve_factored(Run<64> run, Band band, Systems batch, const Index* offsets, const T* factor,
                      T* x, bool* faults) {
  const T* entries = factor + offsets[run.row];
  const Matrix<T> l{band, entries, entries, entries};
  T* own = x + run.row * band.size * batch.sides + run.column;
  PivotRanges<RealOf<T>, 1> pivots;
  // With a count that is known to be 1, the sums stay in registers.
  const RealOf<T> tainted = run.count == 1
                                ? substitute_given<1>(l, own, batch.sides, 1, pivots)
                                : substitute_given<WIDTH>(l, own, batch.sides, run.count, pivots);
  report_pivots(batch, faults, run.row, pivots.of(0));
  if (tainted != 0) raise_fault(batch, faults, NOT_FINITE, run.row);
}
