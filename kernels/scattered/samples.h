// The sampling matrix S of a tensor B-spline of degree N, applied from sorted samples.
//
// A work item owns bins and adds to the coefficients around them. Bins of one colour share no
// coefficient, so there are no atomics and sums repeat exactly. When bins are few and crowded, the
// samples of each are dealt out over `copies` of the target, which are added up afterwards.
#pragma once
#include "multigrid/layout.h"
#include "scattered/binning.h"

// A CPU thread takes a line of bins at once, and its samples in batches for SIMD.
constexpr int WHOLE_LINE = 1 << 30;
constexpr int BATCH = Run<64>::width;

// The B-splines that overlap the cells of some samples on one line of cells.
template <class T, int N>
struct Batch {
  static constexpr int size = BATCH;
  Line cell;    // the line of cells
  Index start;  // the first sample
#ifdef __CUDACC__
  static constexpr int count = 1;  // a constant, so that the arrays stay in registers
#else
  int count;
#endif
  int column[BATCH];          // of each sample's first coefficient
  T weight[3][N + 1][BATCH];  // [axis][tap][sample]

  // Evaluates the B-splines, for positions of so many `samples` in all.
  DEVICE void load(const Domain& domain, const double* positions, Index samples) {
    UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      if (!has_axis(domain, axis)) continue;
      const double* position = positions + own_axis(domain, axis) * samples + start;
      const int last = int(domain.cells[axis] - 1);
      const bool mirror = N > 1 && domain.mirror[axis];
      auto& w = weight[axis];
      prefetch(position + BATCH, count);  // the runs are too short for the hardware to foresee
      EACH(i, count) {
        column[i] = lesser(int(position[i]), last);
        const T t = T(position[i] - column[i]);
        const T s = 1 - t;
        if constexpr (N == 1) {
          w[0][i] = s;
          w[1][i] = t;
        } else if constexpr (N == 2) {
          w[0][i] = T(0.5) * s * s;
          w[1][i] = T(0.5) + s * t;
          w[2][i] = T(0.5) * t * t;
        } else {
          w[0][i] = T(1.0 / 6) * s * s * s;
          w[1][i] = T(2.0 / 3) + t * t * (T(0.5) * t - 1);
          w[3][i] = T(1.0 / 6) * t * t * t;
          w[2][i] = T(2.0 / 3) + s * s * (T(0.5) * s - 1);
        }
      }
      // The coefficient beyond a mirrored end is its image's, and keeps a zero weight.
      for (int i = 0; mirror && i < count; ++i) {
        const T low = column[i] == 0 ? w[0][i] : 0;
        const T high = column[i] == last ? w[N][i] : 0;
        w[0][i] -= low;
        w[N][i] -= high;
        w[N - 1][i] += low;
        w[1][i] += high;
        --column[i];
      }
    }
    if (domain.axes == 2) {  // one plane, of weight 1
      UNROLL
      for (int k = 0; k <= N; ++k) {
        EACH(i, count) weight[0][k][i] = k == 0;
      }
    }
  }

  // The number of a line of coefficients. One of zero weight is replaced by its neighbour.
  DEVICE Index line(const Domain& domain, const Layout& grid, int dz, int dy) const {
    const auto node = [&](int axis, Index i) {
      if (domain.periodic[axis]) return node_at(i, grid.size[axis], true);
      const Index unknown = N > 1 && domain.mirror[axis] ? i - 1 : i;
      return clamped<Index>(unknown, 0, grid.size[axis] - 1);
    };
    return number_of(grid, Line{node(0, cell.z + dz), node(1, cell.y + dy)});
  }

  // weight[axis][tap][i]. By comparison, since an array with a varying index would leave a GPU's
  // registers.
  DEVICE T pick(int axis, int tap, int i) const {
    if (BATCH > 1) return weight[axis][tap][i];
    T picked = weight[axis][0][0];
    UNROLL
    for (int k = 1; k <= N; ++k) picked = tap == k ? weight[axis][k][0] : picked;
    return picked;
  }

  // Calls visit(i) in an order that keeps overlapping stores and loads apart.
  template <class Visit>
  DEVICE void interleaved(Visit visit) const {
    constexpr int apart = 8;  // samples, which usually lie in different cells
    for (int first = 0; first < count && first < apart; ++first)
      for (int i = first; i < count; i += apart) visit(i);
  }

  // value[i] = the spline x at sample i.
  DEVICE void gather(const Domain& domain, const Layout& grid, Index channel, const T* x,
                     T* value) const {
    // From this column on, a sample's coefficients wrap round.
    const Index seam = grid.periodic[2] ? grid.size[2] - N : grid.pitch;
    T sum[BATCH][N + 1];
    for (int i = 0; i < count; ++i) {
      EACH(k, N + 1) sum[i][k] = 0;
    }
    for (int dz = 0; dz <= grid.radius[0]; ++dz) {
      const T* lines[N + 1];
      UNROLL
      for (int dy = 0; dy <= N; ++dy)
        lines[dy] = x + vector_at(grid, line(domain, grid, dz, dy), channel);
      for (int i = 0; i < count; ++i) {
        const Index at = column[i];
        const auto add = [&](int k, Index from) {
          T across = 0;
          UNROLL
          for (int dy = 0; dy <= N; ++dy) across += weight[1][dy][i] * lines[dy][from];
          sum[i][k] += pick(0, dz, i) * across;
        };
        if (at < seam) {
          EACH(k, N + 1) add(k, at + k);
        } else {
          for (int k = 0; k <= N; ++k) add(k, (at + k) % grid.size[2]);
        }
      }
    }
    EACH(i, count) {
      T along = 0;
      UNROLL
      for (int k = 0; k <= N; ++k) along += weight[2][k][i] * sum[i][k];
      value[i] = along;
    }
  }

  // The adjoint of gather, added to y.
  DEVICE void scatter(const Domain& domain, const Layout& grid, Index channel, const T* value,
                      T* y) const {
    const Index seam = grid.periodic[2] ? grid.size[2] - N : grid.pitch;
    T along[BATCH][N + 1];
    EACH(i, count) {
      UNROLL
      for (int k = 0; k <= N; ++k) along[i][k] = value[i] * weight[2][k][i];
    }
    for (int dz = 0; dz <= grid.radius[0]; ++dz) {
      T* lines[N + 1];
      UNROLL
      for (int dy = 0; dy <= N; ++dy)
        lines[dy] = y + vector_at(grid, line(domain, grid, dz, dy), channel);
      interleaved([&](int i) {
        const Index at = column[i];
        const auto add = [&](int k, Index to) {
          const T share = pick(0, dz, i) * along[i][k];
          UNROLL
          for (int dy = 0; dy <= N; ++dy) lines[dy][to] += weight[1][dy][i] * share;
        };
        if (at < seam) {
          EACH(k, N + 1) add(k, at + k);
        } else {
          for (int k = 0; k <= N; ++k) add(k, (at + k) % grid.size[2]);
        }
      });
    }
  }
};

// Calls visit(batch) for the samples that belong to one copy, on that `member` of the colour. For a
// CUDA thread a member is a line, of which it takes the one bin of its column and phase, unless
// that has over `most` samples and is left to crowds.h. For a CPU thread a member is a bundle of
// lines, whose coefficients stay in cache, and it takes all of that in phase 0.
template <class T, int N, class Visit>
DEVICE void each_batch(Run<WHOLE_LINE> run, const Domain& domain, const Colours& colours,
                       Index member, const Index* starts, const double* positions, Index samples,
                       Index copy, Index copies, Index most, Visit visit) {
  if (WIDTH > 1 && run.phase > 0) return;
  const Index bin = WIDTH > 1 ? 0 : along(colours, 2).member(run.phase, run.column);
  if (bin < 0) return;
  const Line item = member_line(colours, member);
  const Line sides = WIDTH > 1 ? Line{colours.stride[0], colours.stride[1]} : Line{1, 1};
  Batch<T, N> batch;
  for (Index k = 0; k < sides.z * sides.y; ++k) {
    batch.cell = {item.z * sides.z + k / sides.y, item.y * sides.y + k % sides.y};
    if (WIDTH > 1 && (batch.cell.z >= domain.cells[0] || batch.cell.y >= domain.cells[1])) continue;
    const Index* line = starts + (batch.cell.z * domain.cells[1] + batch.cell.y) * domain.bins;
    const Index end = line[WIDTH > 1 ? domain.bins : bin + 1];
    if (WIDTH == 1 && end - line[bin] > most) return;
    for (batch.start = line[bin] + copy * BATCH; batch.start < end; batch.start += copies * BATCH) {
      if constexpr (Batch<T, N>::size > 1)
        batch.count = int(lesser<Index>(BATCH, end - batch.start));
      batch.load(domain, positions, samples);
      visit(batch);
    }
  }
}

// The kernels below take the bins' `starts`, and `positions`, `weights` (null for 1) and `values`
// of `count` samples, as binning.h stores them. Columns are the bins of one colour on a line, and
// phases are those colours.

// y += S'W values. Rows are lines of cells of one colour x copies.
// variants: N = 1, 2, 3
template <int N>
KERNEL spread_values(Run<WHOLE_LINE> run, Domain domain, Layout grid, Colours colours,
                     const Index* starts, Index most, Index count, const double* positions,
                     const double* weights, const double* values, Index copies, double* y) {
  const Index copy = run.row % copies;
  double* own = y + copy * line_count(grid) * grid.channels * grid.pitch;
  each_batch<double, N>(run, domain, colours, run.row / copies, starts, positions, count, copy,
                        copies, most, [&](const Batch<double, N>& batch) {
    for (Index channel = 0; channel < grid.channels; ++channel) {
      double value[BATCH];
      EACH(i, batch.count) value[i] = values[channel * count + batch.start + i];
      if (weights) {
        EACH(i, batch.count) value[i] *= weights[batch.start + i];
      }
      batch.scatter(domain, grid, channel, value, own);
    }
  });
}

// y += factor * S'WS x. Rows are lines of cells of one colour.
// variants: N = 1, 2, 3
template <class T, int N>
KERNEL data_product(Run<WHOLE_LINE> run, Domain domain, Layout grid, Colours colours,
                    const Index* starts, Index most, Index count, const double* positions,
                    const double* weights, const T* x, double factor, T* y) {
  each_batch<T, N>(run, domain, colours, run.row, starts, positions, count, 0, 1, most,
                   [&](const Batch<T, N>& batch) {
    for (Index channel = 0; channel < grid.channels; ++channel) {
      T value[BATCH];
      batch.gather(domain, grid, channel, x, value);
      EACH(i, batch.count) value[i] *= T(factor);
      if (weights) {
        EACH(i, batch.count) value[i] *= T(weights[batch.start + i]);
      }
      batch.scatter(domain, grid, channel, value, y);
    }
  });
}

// misfit = values - S x. Rows are lines of cells of one colour x copies.
// variants: N = 1, 2, 3
template <int N>
KERNEL sample_misfits(Run<WHOLE_LINE> run, Domain domain, Layout grid, Colours colours,
                      const Index* starts, Index most, Index count, const double* positions,
                      const double* values, const double* x, Index copies, double* misfit) {
  each_batch<double, N>(run, domain, colours, run.row / copies, starts, positions, count,
                        run.row % copies, copies, most, [&](const Batch<double, N>& batch) {
    for (Index channel = 0; channel < grid.channels; ++channel) {
      double value[BATCH];
      batch.gather(domain, grid, channel, x, value);
      const Index at = channel * count + batch.start;
      EACH(i, batch.count) misfit[at + i] = values[at + i] - value[i];
    }
  });
}

// a += S'WS, at the offsets that are not negative on any axis; `complete_data` does the others.
// Entries past a periodic seam land in the halo, for the caller to fold back.
// Rows are lines of cells of one colour x copies.
// variants: N = 1, 2, 3
template <class T, int N>
KERNEL assemble_data(Run<WHOLE_LINE> run, Domain domain, Layout grid, Colours colours,
                     const Index* starts, Index most, Index count, const double* positions,
                     const double* weights, Index copies, T* a) {
  const Index copy = run.row % copies;
  const Index pitch = grid.pitch;
  T* own = a + copy * line_count(grid) * grid.blocks * (2 * N + 1) * pitch;
  each_batch<T, N>(run, domain, colours, run.row / copies, starts, positions, count, copy, copies,
                   most, [&](const Batch<T, N>& batch) {
    // Along x: the weight times the B-splines of taps k and k + d, as pair[sample][d][k].
    T pair[BATCH][N + 1][N + 1];
    for (int i = 0; i < batch.count; ++i) {
      const T weight = weights ? T(weights[batch.start + i]) : 1;
      UNROLL
      for (int d = 0; d <= N; ++d) {
        UNROLL
        for (int k = 0; k <= N; ++k) {
          pair[i][d][k] =
              k + d > N ? 0 : weight * batch.weight[2][k][i] * batch.weight[2][k + d][i];
        }
      }
    }
    // Each of the lines of coefficients that overlap this line of cells, with those ahead of it.
    const int lines = int(grid.radius[0] + 1) * (N + 1);
    for (int from = 0; from < lines; ++from) {
      const int z = from / (N + 1);
      const int y = from % (N + 1);
      const Index line = batch.line(domain, grid, z, y);
      for (int to = from; to < lines; ++to) {
        const int other_z = to / (N + 1);
        const int other_y = to % (N + 1);
        if (other_y < y) continue;
        T* entries = own + stencil_at(grid, line, block_of(grid, other_z - z, other_y - y));
        T both[BATCH];
        EACH(i, batch.count) {
          both[i] = batch.pick(0, z, i) * batch.pick(1, y, i) * batch.pick(0, other_z, i) *
                    batch.pick(1, other_y, i);
        }
        batch.interleaved([&](int i) {
          T* entry = entries + batch.column[i];
          EACH(k, N + 1) {
            UNROLL
            for (int d = 0; d <= N; ++d) entry[d * pitch + k] += both[i] * pair[i][d][k];
          }
        });
      }
    }
  });
}

// The entries of S'WS at offsets that are negative along y or x. A product of tensor B-splines
// stays the same when its two nodes swap places on one axis, so each repeats an entry that
// `assemble_data` made. The halo must be filled. Rows are lines x blocks.
template <class T>
KERNEL complete_data(Run<1280> run, Layout grid, T* a) {
  const Line offset = offset_of(grid, run.row % grid.blocks);
  const Line line = line_at(grid, run.row / grid.blocks);
  const Line source = shifted(grid, line, 0, lesser<Index>(offset.y, 0));
  if (!exists(source)) return;
  const Index block = block_of(grid, offset.z, magnitude(offset.y));
  const T* made = a + stencil_at(grid, number_of(grid, source), block) + run.column;
  T* own = a + stencil_at(grid, 0, run.row) + run.column;
  const Index last = offset.y < 0 ? grid.radius[2] : -1;
  for (Index d = -grid.radius[2]; d <= last; ++d) {
    const T* twin = made + magnitude(d) * grid.pitch + lesser<Index>(d, 0);
    EACH(i, run.count) own[d * grid.pitch + i] = twin[i];
  }
}
