// The vector steps of conjugate gradients, for all channels at once. Step lengths are read from
// device memory, so an iteration waits for the host only to test convergence.
//
// Kernels that sum take rows = channels x groups of lines and write
// parts[sum][channel][group][column]. T is the preconditioner's precision, and W that of r, p and
// q.
#pragma once
#include "multigrid/layout.h"

RECORD Groups {
  Index count;
  Index lines;  // in each
};

// quotient[channel] = above / below; or 0 where there is no direction yet, or no positive curvature
// along it. Columns are channels.
KERNEL step_lengths(Run<64> run, const double* above, const double* below, double* quotient) {
  for (Index k = run.column; k < run.column + run.count; ++k)
    quotient[k] = below[k] > 0 ? above[k] / below[k] : 0;
}

// Parts of u.v and u.w.
template <class T, class W>
KERNEL dot_pair(Run<1280> run, Layout grid, Groups groups, const T* u, const W* v, const W* w,
                double* parts) {
  const Index channel = run.row / groups.count;
  const Index first = run.row % groups.count * groups.lines;
  const Index last = lesser(first + groups.lines, line_count(grid));
  double with_v[WIDTH], with_w[WIDTH];
  EACH(i, run.count) with_v[i] = with_w[i] = 0;
  for (Index line = first; line < last; ++line) {
    const Index at = vector_at(grid, line, channel) + run.column;
    EACH(i, run.count) {
      with_v[i] += u[at + i] * v[at + i];
      with_w[i] += u[at + i] * w[at + i];
    }
  }
  double* out = parts + run.row * grid.size[2] + run.column;
  const Index next = grid.channels * groups.count * grid.size[2];
  EACH(i, run.count) {
    out[i] = with_v[i];
    out[next + i] = with_w[i];
  }
}

// p = z - lengths[channel] p. Rows are lines x channels.
template <class T, class W>
KERNEL next_direction(Run<2048> run, Layout grid, const T* z, const double* lengths, W* p) {
  const Index at = run.row * grid.pitch + HALO + run.column;
  const W keep = narrowed<W>(-lengths[run.row % grid.channels]);
  EACH(i, run.count) p[at + i] = z[at + i] + keep * p[at + i];
}

// x += a p and r -= a q, with a = lengths[channel]. `rounded` is the new r in the preconditioner's
// precision, and may be r itself. Rows are lines x channels.
template <class T, class W>
KERNEL take_step(Run<2048> run, Layout grid, const W* p, const W* q, const double* lengths,
                 double* x, W* r, T* rounded) {
  const Index channel = run.row % grid.channels;
  const Index at = run.row * grid.pitch + HALO + run.column;
  const double step = lengths[channel];
  EACH(i, run.count) {
    x[at + i] += step * p[at + i];
    const W left = r[at + i] - narrowed<W>(step) * q[at + i];
    r[at + i] = left;
    rounded[at + i] = T(left);
  }
}

DEVICE float as_float(float x) { return x; }
DEVICE float as_float(double x) { return narrowed<float>(x); }

// What convergence is judged on: node values, a short filter of the unknowns along each axis.
RECORD Readout {
  Index taps[3];
  double filter[9];  // [axis][tap]
};

// Parts of the sums of P^2, X and X^2 over the nodes, where P and X are the read-outs of p and x,
// and X includes the plane[channel] = (value at node 0, slope on each axis).
template <class W>
KERNEL measure_nodes(Run<1280> run, Layout grid, Groups groups, Readout readout,
                     const double* plane, const W* p, const double* x, double* parts) {
  const Index channel = run.row / groups.count;
  const Index first = run.row % groups.count * groups.lines;
  const Index last = lesser(first + groups.lines, line_count(grid));
  const int count = count_below(run, grid.size[2] - readout.taps[2] + 1);
  const double* slope = plane + 4 * channel;
  const double w0 = readout.filter[6];
  const double w1 = readout.filter[7];
  const double w2 = readout.filter[8];
  float step[WIDTH];  // only its size is wanted
  double value[WIDTH], sums[3][WIDTH];
  EACH(i, run.count) sums[0][i] = sums[1][i] = sums[2][i] = 0;
  for (Index number = first; number < last; ++number) {
    const Line line = line_at(grid, number);
    if (line.z + readout.taps[0] > grid.size[0] || line.y + readout.taps[1] > grid.size[1])
      continue;
    const double level = slope[0] + slope[1] * line.z + slope[2] * line.y + slope[3] * run.column;
    EACH(i, count) {
      step[i] = 0;
      value[i] = level + slope[3] * i;
    }
    UNROLL
    for (int dz = 0; dz < 3; ++dz) {
      UNROLL
      for (int dy = 0; dy < 3; ++dy) {
        if (dz >= readout.taps[0] || dy >= readout.taps[1]) continue;
        const double w = readout.filter[dz] * readout.filter[3 + dy];
        const Index at = vector_at(grid, number + dz * grid.size[1] + dy, channel) + run.column;
        EACH(i, count) {
          const auto term = [&](double weight, int k) {
            return narrowed<float>(weight) * as_float(p[at + i + k]);
          };
          step[i] += narrowed<float>(w) * (term(w0, 0) + term(w1, 1) + term(w2, 2));
          value[i] += w * (w0 * x[at + i] + w1 * x[at + i + 1] + w2 * x[at + i + 2]);
        }
      }
    }
    EACH(i, count) {
      const double wide_step = step[i];
      sums[0][i] += wide_step * wide_step;
      sums[1][i] += value[i];
      sums[2][i] += value[i] * value[i];
    }
  }
  const Index next = grid.channels * groups.count * grid.size[2];
  UNROLL
  for (int k = 0; k < 3; ++k) {
    EACH(i, run.count) parts[k * next + run.row * grid.size[2] + run.column + i] = sums[k][i];
  }
}
