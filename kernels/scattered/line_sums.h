// One-dimensional fits, on many lines at once: from samples to the normal equations, and back.
//
// The generator is pieces[tap][power] with POWERS powers, as in evaluate.h. Samples are binned as
// in binning.h, the lines being the cells of axis 1.
#pragma once
#include "scattered/binning.h"

constexpr int POWERS = 6;

// The unknowns of a line. On a ring they are taken from both sides of the seam in turn, which makes
// the matrix banded with twice the width.
RECORD Chain {
  Index cells;
  Index taps;  // coefficients that overlap a cell
  Index size;  // unknowns
  Index periodic;
  Index mirror;
  Index width;  // of a row of the triangular factor
};

// The place in the chain of coefficient j.
DEVICE Index place_of(const Chain& chain, Index j) {
  if (chain.periodic) {
    const Index i = j % chain.cells;
    return 2 * i < chain.cells ? 2 * i : 2 * (chain.cells - i) - 1;
  }
  return chain.mirror ? mirrored(j, chain.cells, chain.taps - 1) : j;
}

// A coefficient that has that place.
DEVICE Index coefficient_at(const Chain& chain, Index place) {
  if (chain.periodic) return place % 2 ? chain.cells - (place + 1) / 2 : place / 2;
  return chain.mirror ? place + (chain.taps - 1) / 2 : place;
}

// Calls visit(j, cell, weights of the cell's taps) for one copy's samples in a run of bins.
template <int N, int Width, class Visit>
DEVICE void each_on_line(Run<Width> run, const Domain& domain, Index line, Index copy, Index copies,
                         const double* pieces, const Index* starts, const double* positions,
                         Visit visit) {
  double table[N + 1][POWERS];
  UNROLL
  for (int tap = 0; tap <= N; ++tap) {
    UNROLL
    for (int power = 0; power < POWERS; ++power) table[tap][power] = pieces[tap * POWERS + power];
  }
  const Index* bins = starts + line * domain.bins + run.column;
  for (Index j = bins[0] + copy; j < bins[run.count]; j += copies) {
    const Index cell = cell_of(domain, 2, positions[j]);
    const double t = positions[j] - double(cell);
    double weight[N + 1];
    UNROLL
    for (int tap = 0; tap <= N; ++tap) {
      weight[tap] = table[tap][POWERS - 1];
      UNROLL
      for (int power = POWERS - 2; power >= 0; --power)
        weight[tap] = weight[tap] * t + table[tap][power];
    }
    visit(j, cell, weight);
  }
}

// sums[copy][line][cell] += the upper triangle, row by row, of S'WS on that cell.
// Rows are copies x lines; columns are bins.
// variants: N = 1, 2, 3, 4, 5
template <int N>
KERNEL cell_grams(Run<256> run, Domain domain, Index copies, const double* pieces,
                  const Index* starts, const double* positions, const double* weights,
                  double* sums) {
  each_on_line<N>(run, domain, run.row % domain.cells[1], run.row / domain.cells[1], copies, pieces,
                  starts, positions, [&](Index j, Index cell, const double* basis) {
    double* entry = sums + (run.row * domain.cells[2] + cell) * ((N + 1) * (N + 2) / 2);
    UNROLL
    for (int a = 0; a <= N; ++a) {
      const double factor = weights ? weights[j] * basis[a] : basis[a];
      UNROLL
      for (int b = a; b <= N; ++b) *entry++ += factor * basis[b];
    }
  });
}

// sums[copy][channel][line][cell][tap] += S'Wf on that cell. Rows are copies x channels x lines.
// variants: N = 1, 2, 3, 4, 5
template <int N>
KERNEL cell_sums(Run<256> run, Domain domain, Index copies, Index channels, const double* pieces,
                 const Index* starts, Index count, const double* positions, const double* weights,
                 const double* values, double* sums) {
  const Index lines = domain.cells[1];
  const double* own = values + run.row / lines % channels * count;
  each_on_line<N>(run, domain, run.row % lines, run.row / (lines * channels), copies, pieces,
                  starts, positions, [&](Index j, Index cell, const double* basis) {
    double* entry = sums + (run.row * domain.cells[2] + cell) * (N + 1);
    const double value = weights ? weights[j] * own[j] : own[j];
    UNROLL
    for (int tap = 0; tap <= N; ++tap) entry[tap] += value * basis[tap];
  });
}

// b[line][place][channel] from the cells' sums. Rows are channels x lines; columns are places.
KERNEL fold_sums(Run<1024> run, Chain chain, Index lines, Index channels, const double* sums,
                 double* b) {
  const double* own = sums + run.row * chain.cells * chain.taps;
  // Of coefficient j, over the cells that it overlaps.
  const auto total = [&](Index j) {
    double sum = 0;
    for (Index tap = greater<Index>(0, j - chain.cells + 1); tap < lesser(chain.taps, j + 1); ++tap)
      sum += own[(j - tap) * chain.taps + tap];
    return sum;
  };
  const Index ends =
      chain.periodic || chain.mirror ? chain.taps - 1 : 0;  // folded coefficients at each
  for (Index place = run.column; place < run.column + run.count; ++place) {
    const Index direct = coefficient_at(chain, place);
    double sum = total(direct);
    const auto add_if_folded_here = [&](Index first, Index end) {
      for (Index j = first; j < end; ++j)
        if (j != direct && place_of(chain, j) == place) sum += total(j);
    };
    if (direct < 2 * ends || direct + 2 * ends >= chain.cells) {
      add_if_folded_here(0, ends);
      add_if_folded_here(greater(chain.cells, ends), chain.cells + ends);
    }
    b[(run.row % lines * chain.size + place) * channels + run.row / lines] = sum;
  }
}

// coefficients[line][j][columns[channel]] = scale[channel] * (x[line][place][channel] + plane),
// with mirrored and periodic ends written out. The coefficients have `width` columns in all. Null
// columns are 0, 1, 2, ...; a null plane and scale are none. Rows are lines; columns are j x
// channels.
template <class T>
KERNEL export_lines(Run<2048> run, Chain chain, Index channels, const double* x,
                    const double* plane, const double* scale, const Index* columns, Index width,
                    T* coefficients) {
  // A line's coefficient is its value at the centre of the generator, which is j - lag.
  const double lag = 0.5 * double(chain.taps - 2);
  T* out = coefficients + run.row * (chain.cells + chain.taps - 1) * width;
  Index j = run.column / channels;
  Index channel = run.column % channels;
  for (int done = 0; done < run.count; ++done) {
    double value = x[(run.row * chain.size + place_of(chain, j)) * channels + channel];
    if (plane) {
      const double trend = plane[4 * channel] + (double(j) - lag) * plane[4 * channel + 3];
      value = (value + trend) * scale[channel];
    }
    out[j * width + (columns ? columns[channel] : channel)] = T(value);
    if (++channel == channels) {
      channel = 0;
      ++j;
    }
  }
}

// misfit = values - S c. Rows are copies x lines; columns are bins.
// variants: N = 1, 2, 3, 4, 5
template <int N>
KERNEL line_misfits(Run<256> run, Domain domain, Index copies, Index channels, const double* pieces,
                    const Index* starts, Index count, const double* positions, const double* values,
                    const double* coefficients, double* misfit) {
  const Index line = run.row % domain.cells[1];
  each_on_line<N>(run, domain, line, run.row / domain.cells[1], copies, pieces, starts, positions,
                  [&](Index j, Index cell, const double* basis) {
    const double* c = coefficients + (line * (domain.cells[2] + N) + cell) * channels;
    for (Index channel = 0; channel < channels; ++channel) {
      double left = values[channel * count + j];
      UNROLL
      for (int tap = 0; tap <= N; ++tap) left -= basis[tap] * c[tap * channels + channel];
      misfit[channel * count + j] = left;
    }
  });
}

// distinct[line] = how many different positions its samples of some weight have, up to `most`.
// Columns are lines.
KERNEL count_positions(Run<64> run, Domain domain, const Index* starts, const double* positions,
                       const double* weights, Index most, Index* distinct) {
  for (Index line = run.column; line < run.column + run.count; ++line) {
    constexpr double apart = 1e-7;  // of a cell; nearer samples fix no slope in double precision
    double seen[POWERS];
    Index found = 0;
    for (Index j = starts[line * domain.bins]; j < starts[(line + 1) * domain.bins] && found < most;
         ++j) {
      bool fresh = !weights || weights[j] > 0;
      for (Index k = 0; k < found; ++k) fresh &= magnitude(seen[k] - positions[j]) > apart;
      if (fresh) seen[found++] = positions[j];
    }
    distinct[line] = found;
  }
}
