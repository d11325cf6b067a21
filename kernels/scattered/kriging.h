// Ordinary kriging in many small neighbourhoods: the last member of each, from the others.
//
// The members are means over blocks. Between two of them the variogram is taken at the mean square
// distance of their samples, which is that of their centroids plus both spreads. That keeps the
// matrix positive definite, because the variogram is a mixture of Gaussians.
#pragma once
#include "scattered/neighbourhoods.h"

// The variogram is tabulated over the square of the distance, from 2 ^ LEAST_OCTAVE on, at
// 2 ^ STEP_BITS equal steps in each octave. So a number's own bits give its place in the table.
constexpr int LEAST_OCTAVE = -56;
constexpr int OCTAVES = 96;
constexpr int STEP_BITS = 5;

// As the rows of a table of doubles.
struct Kriging {
  double metric[9];  // 3 x 3: takes an offset to the table's units
  double stretch;    // the same for a spread
  double rounding;   // added to every squared distance, which smooths the field
  double nugget;     // the variance of a sample of weight 1, in the table's units
};

// Replaces squared distances by the variogram there.
template <int Width>
DEVICE void to_variogram(const double* table, double* squares) {
  constexpr int fraction_bits = 52 - STEP_BITS;
  constexpr Index first_place = Index(1023 + LEAST_OCTAVE) << STEP_BITS;
  Index place[Width];
  double share[Width], below[Width], above[Width];
  EACH(i, Width) {
    union {
      double number;
      Index bits;
    } view;
    view.number = squares[i];
    place[i] =
        clamped<Index>((view.bits >> fraction_bits) - first_place, 0, (OCTAVES << STEP_BITS) - 1);
    // The bits that are left, under the exponent of 1.
    view.bits = (view.bits & ((Index(1) << fraction_bits) - 1)) << STEP_BITS | Index(1023) << 52;
    share[i] = view.number - 1;
  }
  // Not a SIMD loop: on many CPUs a gather is several times slower than plain loads.
  UNROLL
  for (int i = 0; i < Width; ++i) {
    below[i] = table[place[i]];
    above[i] = table[place[i] + 1];
  }
  EACH(i, Width) squares[i] = below[i] + share[i] * (above[i] - below[i]);
}

// results[model][0][group] is the variance of the prediction's error. Then come the errors in so
// many channels from the first on, and then the amplitudes that the neighbours alone show in each.
// Differences from the first member have the covariance C, whose Cholesky factor L gives all three:
// the last row of L z = differences is the error, and the mean square of the other z the amplitude.
// Rows are models; columns are the groups of `gather_neighbourhoods`.
KERNEL krige_neighbourhoods(Run<8> run, Index axes, Index first_channel, Index channels,
                            Index neighbours, Index groups, const double* models,
                            const double* table, const double* members, double* results) {
  const Kriging model = reinterpret_cast<const Kriging*>(models)[run.row];
  double* variance = results + run.row * (1 + 2 * channels) * groups;
  double* errors = variance + groups;
  double* amplitudes = errors + channels * groups;
  // Above the error of the table, and far below the variance of any prediction.
  constexpr double jitter = 3e-5;
  constexpr int most = MOST_NEIGHBOURS;
  const int last = int(neighbours);
  // A short run is filled up with its last group, since loops of constant length are much faster.
  const auto load = [&](Index row, int member, double* lanes) {
    const double* entries = members + (row * (last + 1) + member) * groups + run.column;
    if (run.count == WIDTH) {
      EACH(i, WIDTH) lanes[i] = entries[i];
    } else {
      for (int i = 0; i < WIDTH; ++i) lanes[i] = entries[lesser(i, run.count - 1)];
    }
  };

  double place[most + 1][3][WIDTH], spread[most + 1][WIDTH], noise[most + 1][WIDTH];
  ROLLED
  for (int a = 0; a <= last; ++a) {
    double offset[3][WIDTH] = {};
    UNROLL
    for (int axis = 0; axis < 3; ++axis)
      if (axis < axes) load(axis, a, offset[axis]);
    load(axes + SPREAD, a, spread[a]);
    load(axes + WEIGHT, a, noise[a]);
    EACH(i, WIDTH) {
      spread[a][i] *= model.stretch;
      noise[a][i] = model.nugget / noise[a][i];
      UNROLL
      for (int k = 0; k < 3; ++k) {
        const double* row = model.metric + 3 * k;
        place[a][k][i] = row[0] * offset[0][i] + row[1] * offset[1][i] + row[2] * offset[2][i];
      }
    }
  }
  const auto variogram_between = [&](int a, int b, double* result) {
    EACH(i, WIDTH) {
      result[i] = spread[a][i] + spread[b][i] + model.rounding;
      UNROLL
      for (int k = 0; k < 3; ++k)
        result[i] += (place[a][k][i] - place[b][k][i]) * (place[a][k][i] - place[b][k][i]);
    }
    to_variogram<WIDTH>(table, result);
  };

  // Row a of L, for members 1 to a, is at factor + row_of(a). Its diagonal is stored inverted.
  const auto row_of = [](int a) { return a * (a - 1) / 2 - 1; };
  double factor[most * (most + 1) / 2][WIDTH];
  double from_first[most + 1][WIDTH], shared[WIDTH], left[WIDTH];
  variogram_between(0, 0, left);
  EACH(i, WIDTH) shared[i] = noise[0][i] - left[i];
  ROLLED
  for (int a = 1; a <= last; ++a) {
    variogram_between(a, 0, from_first[a]);
    ROLLED
    for (int b = 1; b <= a; ++b) {
      variogram_between(a, b, left);
      EACH(i, WIDTH) left[i] = from_first[a][i] + from_first[b][i] + shared[i] - left[i];
      double least[WIDTH];
      if (b == a) {
        EACH(i, WIDTH) {
          least[i] = jitter * from_first[a][i] + noise[a][i];
          left[i] += least[i];
        }
      }
      ROLLED
      for (int k = 1; k < b; ++k) {
        EACH(i, WIDTH) left[i] -= factor[row_of(a) + k][i] * factor[row_of(b) + k][i];
      }
      if (b < a) {
        EACH(i, WIDTH) factor[row_of(a) + b][i] = left[i] * factor[row_of(b) + b][i];
      } else {
        // A pivot that is lost to the table's error is made large, so that the member has no say.
        EACH(i, WIDTH) left[i] = left[i] > least[i] / 2 ? left[i] : least[i] / jitter;
        EACH(i, WIDTH) factor[row_of(a) + a][i] = 1 / sqrt(left[i]);
      }
    }
  }
  EACH(i, run.count) variance[run.column + i] = left[i];

  double (*z)[WIDTH] = from_first;
  ROLLED
  for (Index channel = 0; channel < channels; ++channel) {
    const Index row = axes + VALUES + first_channel + channel;
    double squares[WIDTH];
    EACH(i, WIDTH) squares[i] = 0;
    load(row, 0, shared);
    ROLLED
    for (int a = 1; a <= last; ++a) {
      load(row, a, left);
      EACH(i, WIDTH) left[i] -= shared[i];
      ROLLED
      for (int k = 1; k < a; ++k) {
        EACH(i, WIDTH) left[i] -= factor[row_of(a) + k][i] * z[k][i];
      }
      EACH(i, WIDTH) z[a][i] = left[i] * factor[row_of(a) + a][i];
      EACH(i, WIDTH) squares[i] += a < last ? z[a][i] * z[a][i] : 0;
    }
    const Index at = channel * groups + run.column;
    EACH(i, run.count) errors[at + i] = left[i];
    EACH(i, run.count) amplitudes[at + i] = squares[i] / (last - 1);
  }
}
