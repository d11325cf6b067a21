// The banded factor of S'WS + penalty on each line, by Givens rotations of its square root.
//
// Forming the sum and taking its Cholesky factor would lose digits as gap^(2 order); rotating the
// rows of data and penalty into a triangle loses the square root of that. The rotations are
// Gentleman's, with no square roots: a triangle T stands for U'DU, with D on its diagonal and U's
// unit diagonal left out.
//
// A long line is cut into pieces of `span` places. Each piece is first reduced to a triangle on the
// places that it shares with its neighbours; a short pass along the line then finds the triangle
// that each piece starts from, and the pieces run side by side.
#pragma once
#include "scattered/line_sums.h"

constexpr int MOST_TAPS = 6;
constexpr int MOST_WIDTH = 2 * MOST_TAPS - 1;

template <int Size>
using Triangle = double[Size][Size];

// Adds weight * row'row, and destroys the row.
template <int Size>
DEVICE void absorb(Triangle<Size>& triangle, int width, double* row, double weight) {
  for (int k = 0; k < width; ++k) {
    const double x = row[k];
    const double gain = weight * x * x;
    if (!(gain > 1e-280)) continue;  // nothing, or so little that its reciprocal would overflow
    const double inverse = 1 / (triangle[k][k] + gain);
    const double keep = triangle[k][k] * inverse;
    const double take = weight * x * inverse;
    triangle[k][k] += gain;
    weight *= keep;
    for (int m = k + 1; m < width; ++m) {
      const double entry = row[m];
      row[m] = entry - x * triangle[k][m];
      triangle[k][m] = keep * triangle[k][m] + take * entry;
    }
  }
}

// Drops the first of `width` places and opens a new last one; `extra` further columns stay put.
template <int Size>
DEVICE void advance(Triangle<Size>& triangle, int width, int extra) {
  for (int k = 0; k < width; ++k) {
    for (int m = k; m < width + extra; ++m) {
      const bool is_new = k + 1 == width || m + 1 == width;
      triangle[k][m] = is_new ? 0 : triangle[k + 1][m < width ? m + 1 : m];
    }
  }
}

// Calls visit(cell) for the cells whose first place in the chain is `place`.
template <class Visit>
DEVICE void each_cell_from(const Chain& chain, Index place, Visit visit) {
  const bool folded = chain.periodic || chain.mirror;
  const Index direct = coefficient_at(chain, place);
  for (Index tap = 0; tap < (folded ? chain.taps : 1); ++tap) {
    const bool wraps = chain.periodic && direct < tap;
    const Index cell = direct - tap + (wraps ? chain.cells : 0);
    bool first = cell >= 0 && cell < chain.cells;
    for (Index other = 0; folded && other < chain.taps; ++other)
      first &= place_of(chain, cell + other) >= place;
    if (first) visit(cell);
  }
}

// The penalty on one cell of a line that has k distinct positions is rows[k][row][tap] with weights
// rows[k][row][MOST_TAPS], so a line with too few samples for the order gets a lower order.
struct LineTerms {
  const double *grams, *rows;

  DEVICE LineTerms(const Chain& chain, Index line, const double* all_grams, const double* all_rows,
                   const Index* distinct)
      : grams(all_grams + line * chain.cells * (chain.taps * (chain.taps + 1) / 2)),
        rows(all_rows + distinct[line] * MOST_TAPS * (MOST_TAPS + 1)) {}

  // Calls visit(row, weight) for rows over a cell's taps whose squares sum to its two terms.
  template <class Visit>
  DEVICE void each_row(Index cell, int taps, Visit visit) const {
    double gram[MOST_TAPS][MOST_TAPS], diagonal[MOST_TAPS];
    const double* entry = grams + cell * (taps * (taps + 1) / 2);
    for (int a = 0; a < taps; ++a) {
      diagonal[a] = *entry;
      for (int b = a; b < taps; ++b) gram[a][b] = *entry++;
    }
    // The penalty's rows, and then those of the LDL' factorisation of the cell's Gram matrix. They
    // share one loop so that `visit` is compiled once.
    for (int k = 0; k < 2 * taps; ++k) {
      double row[MOST_TAPS], weight;
      const int a = k - taps;
      if (a < 0) {
        weight = rows[k * (MOST_TAPS + 1) + MOST_TAPS];
        if (weight == 0) continue;
        for (int b = 0; b < taps; ++b) row[b] = rows[k * (MOST_TAPS + 1) + b];
      } else {
        weight = gram[a][a];
        // With fewer samples than taps, the last pivots are round-off.
        if (!(weight > 2e-15 * diagonal[a] && weight > 1e-200)) continue;
        const double inverse = 1 / weight;
        for (int b = 0; b < taps; ++b) row[b] = b < a ? 0 : gram[a][b] * inverse;
        for (int b = a + 1; b < taps; ++b)
          for (int c = b; c < taps; ++c) gram[b][c] -= row[b] * gram[a][c];
      }
      visit(row, weight);
    }
  }
};

// Each piece as links[line][piece][2 B][2 B], B = width - 1, on its last and then its first B
// places. Rows are lines; columns are pieces.
// variants: Most = 6, 11
template <int Most>
KERNEL reduce_line_pieces(Run<1> run, Chain chain, Index span, Index pieces, const double* grams,
                          const double* rows, const Index* distinct, double* links) {
  const int width = int(chain.width);
  const int shared = width - 1;
  const Index first = run.column * span;
  const LineTerms terms(chain, run.row, grams, rows, distinct);
  Triangle<2 * Most> triangle = {};
  for (Index place = first; place < lesser(first + span, chain.size); ++place) {
    each_cell_from(chain, place, [&](Index cell) {
      terms.each_row(cell, int(chain.taps), [&](const double* taps, double weight) {
        double row[2 * Most] = {};
        for (int tap = 0; tap < chain.taps; ++tap) {
          const Index at = place_of(chain, cell + tap);
          // The places shared with the piece before stay in the columns after the band.
          const bool is_shared = at < first + shared;
          row[is_shared ? width + at - first : at - place] += taps[tap];
        }
        absorb(triangle, width + shared, row, weight);
      });
    });
    advance(triangle, width, shared);
  }
  double* out = links + (run.row * pieces + run.column) * 4 * shared * shared;
  const auto skipping_the_empty_place = [&](int k) { return k < shared ? k : k + 1; };
  for (int k = 0; k < 2 * shared; ++k) {
    for (int m = 0; m < 2 * shared; ++m) {
      out[k * 2 * shared + m] =
          m < k ? 0 : triangle[skipping_the_empty_place(k)][skipping_the_empty_place(m)];
    }
  }
}

// One step back of Takahashi's recurrence: row k of the inverse from its later rows, for a row of
// U with that pivot. Rows and columns up to `end` count.
template <int Size>
DEVICE void invert_row(Triangle<Size>& inverse, int k, int end, const double* row, double pivot) {
  double own = pivot > 0 ? 1 / pivot : 0;
  for (int m = k + 1; m < end; ++m) {
    double sum = 0;
    for (int n = k + 1; n < end; ++n) sum -= row[n] * inverse[n][m];
    inverse[k][m] = inverse[m][k] = sum;
    own -= row[m] * sum;
  }
  inverse[k][k] = own;
}

// The pass along each line. Gives starts[line][piece][B][B], the triangle that a piece starts from,
// and ends, likewise, the inverse on the B places after it. Overwrites links. Columns are lines.
// Most bounds the width: a GPU reserves such large local arrays for every thread that it could run.
// variants: Most = 6, 11
template <int Most>
KERNEL chain_line_pieces(Run<1> run, Chain chain, Index pieces, double* links, double* starts,
                         double* ends) {
  const int shared = int(chain.width - 1);
  const int both = 2 * shared;
  // Forwards, on the places before a piece and then those after it: keep what the last piece left
  // on its later places, and absorb this one's link.
  Triangle<2 * Most> triangle = {};
  for (Index piece = run.column * pieces; piece < (run.column + 1) * pieces; ++piece) {
    double* link = links + piece * both * both;
    for (int k = 0; k < both; ++k) {
      for (int m = 0; m < both; ++m) {
        triangle[k][m] = k < shared && m < shared ? triangle[k + shared][m + shared] : 0;
        if (k < shared && m < shared) starts[(piece * shared + k) * shared + m] = triangle[k][m];
      }
    }
    for (int k = 0; k < both; ++k) {
      double row[2 * Most];
      for (int m = 0; m < both; ++m) row[(m + shared) % both] = m == k ? 1 : link[k * both + m];
      absorb(triangle, both, row, link[k * both + k]);
    }
    for (int k = 0; k < shared * both; ++k) link[k] = triangle[k / both][k % both];
  }
  // Backwards, from the inverse on the places after a piece to that on the places before it.
  Triangle<2 * Most> inverse = {};
  for (Index piece = (run.column + 1) * pieces - 1; piece >= run.column * pieces; --piece) {
    for (int k = 0; k < shared; ++k) {
      for (int m = 0; m < shared; ++m) {
        ends[(piece * shared + k) * shared + m] = inverse[k][m];
        inverse[shared + k][shared + m] = inverse[k][m];
      }
    }
    for (int k = shared - 1; k >= 0; --k) {
      const double* row = links + (piece * both + k) * both;
      invert_row(inverse, k, both, row, row[k]);
    }
  }
}

// factor[line][d][place] = L(place + d, place), the Cholesky factor in SciPy's lower form. Taps is
// the taps of a free line, whose loops then unroll, or 0 for any line. Null starts: one piece.
// Rows are lines; columns are pieces.
// variants: Taps = 0, 2, 4
template <int Taps>
KERNEL factor_line_pieces(Run<1> run, Chain chain, Index span, Index pieces, const double* grams,
                          const double* rows, const Index* distinct, const double* starts,
                          double* factor) {
  const int width = Taps ? Taps : int(chain.width);
  const int taps = Taps ? Taps : int(chain.taps);
  const LineTerms terms(chain, run.row, grams, rows, distinct);
  Triangle<Taps ? Taps : MOST_WIDTH> triangle = {};
  for (int k = 0; starts && k < width - 1; ++k) {
    for (int m = k; m < width - 1; ++m) {
      triangle[k][m] =
          starts[((run.row * pieces + run.column) * (width - 1) + k) * (width - 1) + m];
    }
  }
  for (Index place = run.column * span; place < lesser((run.column + 1) * span, chain.size);
       ++place) {
    each_cell_from(chain, place, [&](Index cell) {
      terms.each_row(cell, taps, [&](const double* own, double weight) {
        double row[Taps ? Taps : MOST_WIDTH] = {};
        for (int tap = 0; tap < taps; ++tap)
          row[Taps ? tap : place_of(chain, cell + tap) - place] += own[tap];
        absorb(triangle, width, row, weight);
      });
    });
    const double root = sqrt(triangle[0][0]);
    for (int d = 0; d < width; ++d)
      factor[(run.row * width + d) * chain.size + place] = d ? root * triangle[0][d] : root;
    advance(triangle, width, 0);
  }
}

// Walks back along a piece, and calls visit(cell, inverse, at) for each cell that starts in it.
// inverse[at[a]][at[b]] is the entry of the matrix's inverse between the cell's taps a and b.
template <int Taps, class Visit>
DEVICE void each_cell_inverse(Run<1> run, const Chain& chain, Index span, Index pieces,
                              const double* factor, const double* ends, Visit visit) {
  const int width = Taps ? Taps : int(chain.width);
  const int taps = Taps ? Taps : int(chain.taps);
  const int shared = width - 1;
  const Index piece = run.row * pieces + run.column;
  Triangle<Taps ? Taps : MOST_WIDTH> inverse = {};
  for (int k = 0; ends && k < shared; ++k)
    for (int m = 0; m < shared; ++m) inverse[k][m] = ends[(piece * shared + k) * shared + m];
  for (Index place = lesser((run.column + 1) * span, chain.size) - 1; place >= run.column * span;
       --place) {
    for (int k = shared; k > 0; --k)
      for (int m = shared; m > 0; --m) inverse[k][m] = inverse[k - 1][m - 1];
    const double* column = factor + run.row * width * chain.size + place;
    const double scale = 1 / column[0];
    double row[MOST_WIDTH];
    for (int d = 1; d < width; ++d) row[d] = column[d * chain.size] * scale;
    invert_row(inverse, 0, width, row, column[0] * column[0]);
    each_cell_from(chain, place, [&](Index cell) {
      int at[MOST_TAPS];
      for (int a = 0; a < taps; ++a) at[a] = Taps ? a : int(place_of(chain, cell + a) - place);
      visit(cell, inverse, at);
    });
  }
}

// traces[line][piece] = that piece's share of the trace of the hat matrix, the sum of S'WS times
// the inverse over the band. Null ends: one piece. Taps, rows and columns are as for the factor.
// variants: Taps = 0, 2, 4
template <int Taps>
KERNEL trace_line_pieces(Run<1> run, Chain chain, Index span, Index pieces, const double* grams,
                         const double* factor, const double* ends, double* traces) {
  const int taps = Taps ? Taps : int(chain.taps);
  double trace = 0;
  each_cell_inverse<Taps>(run, chain, span, pieces, factor, ends,
                          [&](Index cell, const auto& inverse, const int* at) {
    const double* entry = grams + (run.row * chain.cells + cell) * (taps * (taps + 1) / 2);
    for (int a = 0; a < taps; ++a)
      for (int b = a; b < taps; ++b, ++entry)
        trace += (a == b ? 1 : 2) * entry[0] * inverse[at[a]][at[b]];
  });
  traces[run.row * pieces + run.column] = trace;
}

// On a single line, variance[cell * per_cell + k] = b' inverse b, where b = basis[k] is the taps'
// values at step k of a cell, from 0 to per_cell. Columns are pieces.
KERNEL variance_line_pieces(Run<1> run, Chain chain, Index span, Index pieces, const double* factor,
                            const double* ends, Index per_cell, const double* basis,
                            double* variance) {
  each_cell_inverse<0>(run, chain, span, pieces, factor, ends,
                       [&](Index cell, const auto& inverse, const int* at) {
    for (Index k = 0; k < per_cell + (cell + 1 == chain.cells); ++k) {
      const double* b = basis + k * chain.taps;
      double sum = 0;
      for (int i = 0; i < chain.taps; ++i)
        for (int j = 0; j < chain.taps; ++j) sum += b[i] * b[j] * inverse[at[i]][at[j]];
      variance[cell * per_cell + k] = greater(sum, 0.0);
    }
  });
}
