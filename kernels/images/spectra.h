// Element-wise work on spectra: the direct filters, and conjugate gradients in the Fourier domain.
//
// Kernels that sum take columns = `lanes` and one row, and leave a part for each lane.
#pragma once
#include "core/complex.h"

// dual * data / (keep * dual * response + beta), or 0 where the denominator is lost in round-off.
template <class T>
DEVICE T divided(T data, T response, T dual, double keep, double beta) {
  typedef RealOf<T> Real;
  const Real below = Real(keep) * real_part(dual * response) + Real(beta);
  const Real squared_round_off = sizeof(Real) == 4 ? 1e-12 : 1e-28;
  const Real tiny = beta > 0 ? 0 : squared_round_off;
  return dual * data * T(size_of(below) > tiny ? 1 / below : 0);
}

// result = divided(...) for each element. A null dual is the conjugate of the response.
// variants: T = float, double, complex64, complex128
template <class T>
KERNEL divide_spectrum(Run<4096> run, const T* data, const T* response, const T* dual, double keep,
                       double beta, T* result) {
  const Index at = run.column;
  if (dual) {
    EACH(i, run.count)
      result[at + i] = divided(data[at + i], response[at + i], dual[at + i], keep, beta);
  } else {
    EACH(i, run.count) {
      result[at + i] =
          divided(data[at + i], response[at + i], conjugate(response[at + i]), keep, beta);
    }
  }
}

// x = (back_projection + pull x) / (power + pull) for each element.
KERNEL pull_spectrum(Run<4096> run, const complex64* back_projection, const float* power,
                     double pull, complex64* x) {
  const Index at = run.column;
  EACH(i, run.count) {
    const float scale = 1 / (power[at + i] + float(pull));
    x[at + i].re = scale * (back_projection[at + i].re + float(pull) * x[at + i].re);
    x[at + i].im = scale * (back_projection[at + i].im + float(pull) * x[at + i].im);
  }
}

// A half spectrum of `count` elements, in rows of `columns`.
RECORD Half {
  Index count;
  Index columns;
  Index even;  // whether the last column is its own mirror image, like the first
  Index lanes;
};

// Calls term(k) for each element, and sums the results as over the whole spectrum.
template <int Width, class Term>
DEVICE void sum_half(Run<Width> run, const Half& half, double* parts, Term term) {
  double sum[WIDTH];
  EACH(i, run.count) sum[i] = 0;
  for (Index at = run.column; at < half.count; at += half.lanes) {
    const int count = WIDTH == 1 ? 1 : int(lesser<Index>(run.count, half.count - at));
    float value[WIDTH];
    EACH(i, count) value[i] = term(at + i);
    // Every element stands for itself and its mirror image, but for those that are their own.
    for (Index start = at - at % half.columns; start < at + count; start += half.columns) {
      if (start >= at) value[start - at] *= 0.5f;
      const Index last = start + half.columns - 1;
      if (half.even && last < at + count) value[last - at] *= 0.5f;
    }
    EACH(i, count) sum[i] += value[i];
  }
  EACH(i, run.count) parts[run.column + i] = sum[i];
}

// The system is (H'AH + prior) x = r, preconditioned by `inverse`; sums = (r'Pr, the r'Pr before
// that, p'q). This makes the next direction p, and blurred = H p.
KERNEL spectral_direction(Run<4096> run, const complex64* response, const float* inverse,
                          const complex64* r, const double* sums, complex64* p,
                          complex64* blurred) {
  const float keep = sums[1] > 0 ? float(sums[0] / sums[1]) : 0;
  const Index at = run.column;
  // Part by part: compilers do not vectorise copies of whole complex numbers.
  EACH(i, run.count) {
    const float re = inverse[at + i] * r[at + i].re + keep * p[at + i].re;
    const float im = inverse[at + i] * r[at + i].im + keep * p[at + i].im;
    const float h_re = response[at + i].re;
    const float h_im = response[at + i].im;
    p[at + i].re = re;
    p[at + i].im = im;
    blurred[at + i].re = h_re * re - h_im * im;
    blurred[at + i].im = h_re * im + h_im * re;
  }
}

// q = H'q + prior p, and the parts of p'q.
KERNEL spectral_curvature(Run<2048> run, Half half, const complex64* response, const float* prior,
                          const complex64* p, complex64* q, double* parts) {
  sum_half(run, half, parts, [&](Index k) {
    const float re = response[k].re * q[k].re + response[k].im * q[k].im + prior[k] * p[k].re;
    const float im = response[k].re * q[k].im - response[k].im * q[k].re + prior[k] * p[k].im;
    q[k].re = re;
    q[k].im = im;
    return p[k].re * re + p[k].im * im;
  });
}

// The step along p, and the parts of the new r'Pr.
KERNEL spectral_step(Run<2048> run, Half half, const float* inverse, const complex64* p,
                     const complex64* q, const double* sums, complex64* x, complex64* r,
                     double* parts) {
  const float step = sums[2] > 0 ? float(sums[0] / sums[2]) : 0;
  sum_half(run, half, parts, [&](Index k) {
    x[k].re += step * p[k].re;
    x[k].im += step * p[k].im;
    const float re = r[k].re - step * q[k].re;
    const float im = r[k].im - step * q[k].im;
    r[k].re = re;
    r[k].im = im;
    return inverse[k] * (re * re + im * im);
  });
}
