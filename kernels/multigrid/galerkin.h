// The Galerkin product U'AU along one axis, from stencil to stencil.
//
// Column J of U has weight[J][t] at fine node first[J] + t, for t < R + 2. Both tables run from
// J = -R to R past the end, continued periodically or with zero weights.
#pragma once
#include "multigrid/layout.h"

// Along axis 0 or 1: entry (J, K) of the product is the sum over s and t of weight[J][s] *
// weight[K][t] * A(first[J] + s, first[K] + t). Rows are coarse lines x blocks.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL galerkin_across(Run<256> run, Layout fine, Layout coarse, Index axis, const Index* first,
                       const double* weight, const T* a, T* product) {
  constexpr int taps = R + 2;
  const Line line = line_at(coarse, run.row / coarse.blocks);
  const Line offset = offset_of(coarse, run.row % coarse.blocks);
  // J and K, as rows of the tables.
  const Index from = (axis ? line.y : line.z) + R;
  const Index to = from + (axis ? offset.y : offset.z);
  T sum[2 * R + 1][WIDTH];  // for each offset along the line
  UNROLL
  for (int d = 0; d <= 2 * R; ++d) {
    EACH(i, run.count) sum[d][i] = 0;
  }
  ROLLED
  for (int s = 0; s < taps; ++s) {
    const Index node = first[from] + s;
    const Line source = shifted(fine, axis ? Line{line.z, node} : Line{node, line.y}, 0, 0);
    if (!exists(source)) continue;
    const T own_weight = narrowed<T>(weight[from * taps + s]);
    const int level = int(node - first[to]);  // the tap of K that lies on this node
    ROLLED
    for (int t = greater(0, level - R); t < lesser(taps, level + R + 1); ++t) {
      const T factor = own_weight * narrowed<T>(weight[to * taps + t]);
      const Index dz = axis ? offset.z : t - level;
      const Index dy = axis ? t - level : offset.y;
      const Line other = shifted(fine, source, dz, dy);
      if (factor == 0 || !exists(other)) continue;
      const Coupling entries = coupling(fine, source, other, block_of(fine, dz, dy));
      const T* entry = a + entries.start + run.column;
      EACH(i, run.count) {
        UNROLL
        for (int d = -R; d <= R; ++d) sum[d + R][i] += factor * entry[d * entries.step + i];
      }
    }
  }
  T* out = product + stencil_at(coarse, 0, run.row) + run.column;
  UNROLL
  for (int d = -R; d <= R; ++d) {
    EACH(i, run.count) out[d * coarse.pitch + i] = sum[d + R][i];
  }
}

// Along the last axis. Rows are lines x blocks; columns are coarse nodes. With `regular`, every
// column of U is the first, moved on by two fine nodes at a time and cut off at the ends.
// variants: R = 1, 2, 3
template <class T, int R>
KERNEL galerkin_along(Run<256> run, Layout fine, Layout coarse, const Index* first,
                      const double* weight, Index regular, const T* a, T* product) {
  constexpr int taps = R + 2;
  constexpr int span = taps + 2 * R;
  const T* in = a + stencil_at(fine, 0, run.row);
  T* out = product + stencil_at(coarse, 0, run.row) + run.column;
  if (regular) {
    // Halos are zero, which cuts the filter off; the binomial weights become constants.
    T filter[taps];
    int binomial = 1;
    UNROLL
    for (int t = 0; t < taps; ++t) {
      filter[t] = T(binomial) / (1 << R);
      binomial = binomial * (R + 1 - t) / (t + 1);
    }
    const T* base = in + 2 * run.column - R;
    EACH(i, run.count) {
      UNROLL
      for (int e = -R; e <= R; ++e) {  // the offset in the product, as d is in A
        T sum = 0;
        UNROLL
        for (int s = 0; s < taps; ++s) {
          UNROLL
          for (int t = 0; t < taps; ++t) {
            const int d = 2 * e + t - s;
            if (d >= -R && d <= R) sum += filter[s] * filter[t] * base[d * fine.pitch + 2 * i + s];
          }
        }
        out[e * coarse.pitch + i] = sum;
      }
    }
    return;
  }
  for (int i = 0; i < run.count; ++i) {
    const Index from = run.column + i + R;
    T row[span] = {};  // row `from` of U'A, from fine node first[from] - R on
    UNROLL
    for (int s = 0; s < taps; ++s) {
      const Index node = node_at(first[from] + s, fine.size[2], fine.periodic[2]);
      if (node < 0) continue;
      UNROLL
      for (int d = -R; d <= R; ++d)
        row[s + d + R] += T(weight[from * taps + s]) * in[d * fine.pitch + node];
    }
    for (int e = -R; e <= R; ++e) {
      const Index start = first[from + e] - first[from] + R;
      T sum = 0;
      UNROLL
      for (int m = 0; m < span; ++m)
        if (m >= start && m < start + taps)
          sum += T(weight[(from + e) * taps + m - start]) * row[m];
      out[e * coarse.pitch + i] = sum;
    }
  }
}
