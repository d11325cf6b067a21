// Convolution across the planes of a volume, each of which has been Fourier transformed.
#pragma once
#include "core/complex.h"

// A real plane of `height` rows and 2 x `pairs` columns has been transformed as if each two
// neighbours were one complex number. Rows k and -k of that hold row k of its true spectrum. A
// strip is so many `rows` of the true half spectrum, from `first_row` on. Its parts lie in an array
// [plane][real or imaginary][`stride` frequencies].
RECORD Strip {
  Index height;
  Index pairs;
  Index first_row;
  Index rows;
  Index stride;
};

// Where a row of a strip starts: in the transformed planes, and among the parts.
struct Places {
  Index plane, row, mirrored_row, part;

  DEVICE Places(const Strip& strip, Index plane_and_row) {
    const Index own = plane_and_row % strip.rows, k = strip.first_row + own;
    plane = plane_and_row / strip.rows;
    row = (plane * strip.height + k) * strip.pairs;
    mirrored_row = (plane * strip.height + (k ? strip.height - k : 0)) * strip.pairs;
    part = 2 * plane * strip.stride + 2 * own * strip.pairs;
  }
};

// The `parts` of a strip of the true spectra. Column m has the twiddle exp(-i pi m / pairs).
// Rows are planes x the strip's rows, and columns the pairs.
KERNEL split_strip(Run<256> run, Strip strip, const complex64* twiddles, const complex64* planes,
                   float* parts) {
  const Places at(strip, run.row);
  const complex64* own = planes + at.row + run.column;
  const complex64* w = twiddles + run.column;
  complex64 mirrored[WIDTH];
  const complex64* last = planes + at.mirrored_row + strip.pairs - run.column;
  mirrored[0] = run.column ? last[0] : planes[at.mirrored_row];
  for (int i = 1; i < run.count; ++i) mirrored[i] = last[-i];
  float* re = parts + at.part + run.column;
  float* im = re + strip.stride;
  EACH(i, run.count) {
    // Twice the spectra of the even and of the odd columns.
    const float even_re = own[i].re + mirrored[i].re, even_im = own[i].im - mirrored[i].im;
    const float odd_re = own[i].im + mirrored[i].im, odd_im = mirrored[i].re - own[i].re;
    const float turned_re = w[i].re * odd_re - w[i].im * odd_im;
    const float turned_im = w[i].re * odd_im + w[i].im * odd_re;
    re[i] = 0.5f * (even_re + turned_re);
    im[i] = 0.5f * (even_im + turned_im);
    re[strip.pairs + i] = 0.5f * (even_re - turned_re);
    im[strip.pairs + i] = 0.5f * (even_im - turned_im);
  }
}

// The inverse of split_strip, with the same rows and columns. The parts have so many planes
// `beyond` each end of the `depth`, which are added to the outermost.
KERNEL merge_strip(Run<256> run, Strip strip, Index depth, Index beyond, const complex64* twiddles,
                   float* parts, complex64* planes) {
  const Places at(strip, run.row);
  complex64* own = planes + at.row + run.column;
  const complex64* w = twiddles + run.column;
  float* re = parts + 2 * beyond * strip.stride + at.part + run.column;
  float* im = re + strip.stride;
  for (Index k = at.plane ? 0 : -beyond; k <= (at.plane == depth - 1 ? beyond : 0); ++k) {
    for (Index half = 0; k && half <= strip.pairs; half += strip.pairs) {
      EACH(i, run.count) {
        re[half + i] += re[2 * k * strip.stride + half + i];
        im[half + i] += im[2 * k * strip.stride + half + i];
      }
    }
  }
  complex64 mirrored[WIDTH];
  EACH(i, run.count) {
    const float even_re = re[i] + re[strip.pairs + i], even_im = im[i] + im[strip.pairs + i];
    const float turned_re = re[i] - re[strip.pairs + i], turned_im = im[i] - im[strip.pairs + i];
    const float odd_re = w[i].re * turned_re + w[i].im * turned_im;
    const float odd_im = w[i].re * turned_im - w[i].im * turned_re;
    own[i].re = 0.5f * (even_re - odd_im);
    own[i].im = 0.5f * (even_im + odd_re);
    mirrored[i].re = 0.5f * (even_re + odd_im);
    mirrored[i].im = 0.5f * (odd_re - even_im);
  }
  if (at.mirrored_row == at.row) return;
  complex64* last = planes + at.mirrored_row + strip.pairs - run.column;
  (run.column ? last[0] : planes[at.mirrored_row]) = mirrored[0];
  for (int i = 1; i < run.count; ++i) last[-i] = mirrored[i];
}

// Output plane k is the sum over t of the PSF's plane t times the input that sources[k - t] names,
// counted from `first_source`. Input 0 is zeros. The adjoint reverses and conjugates the PSF.
RECORD Mixing {
  Index taps;
  Index outputs;
  Index first_source;
  Index is_adjoint;
};

// The planes that a thread makes in turn, while their taps and inputs are in its cache.
constexpr int OUTPUTS_AT_ONCE = 16;

// Adds N taps, each with a factor on its two parts, to N outputs. They share 2N - 1 inputs.
template <int N, bool IsComplex, int Width>
DEVICE void add_taps(const float* psf_re, const float* psf_im, const Index* taps,
                     const float (*factors)[2], const float* parts, Index stride,
                     const Index* inputs, int count, float (&sums)[N][2][Width]) {
  EACH(i, count) {
    float re[N], im[N];
    UNROLL
    for (int k = 0; k < N; ++k) {
      re[k] = sums[k][0][i];
      im[k] = sums[k][1][i];
    }
    UNROLL
    for (int t = 0; t < N; ++t) {
      const float a = factors[t][0] * psf_re[taps[t] + i];
      const float b = IsComplex ? factors[t][1] * psf_im[taps[t] + i] : 0;
      UNROLL
      for (int k = 0; k < N; ++k) {
        const float in_re = parts[inputs[k - t + N - 1] + i];
        const float in_im = parts[inputs[k - t + N - 1] + stride + i];
        re[k] += a * in_re;
        im[k] += a * in_im;
        if (IsComplex) {
          re[k] -= b * in_im;
          im[k] += b * in_re;
        }
      }
    }
    UNROLL
    for (int k = 0; k < N; ++k) {
      sums[k][0][i] = re[k];
      sums[k][1][i] = im[k];
    }
  }
}

// The parts of a strip of the output planes, from those of the inputs, N planes and taps at a time.
// A null psf_im is 0. Rows are groups of output planes, and columns the strip's frequencies.
// variants: N = 1, 4
template <int N>
KERNEL mix_planes(Run<128> run, Strip strip, Mixing mixing, const Index* sources,
                  const float* psf_re, const float* psf_im, const float* parts, float* mixed) {
  const Index row_length = 2 * strip.pairs, psf_plane = (strip.height / 2 + 1) * row_length;
  const Index end = lesser<Index>((run.row + 1) * OUTPUTS_AT_ONCE, mixing.outputs);
  for (Index plane = run.row * OUTPUTS_AT_ONCE; plane < end; plane += N) {
    float sums[N][2][WIDTH];
    UNROLL
    for (int k = 0; k < N; ++k)
      EACH(i, run.count) sums[k][0][i] = sums[k][1][i] = 0;
    for (Index tap = 0; tap < mixing.taps; tap += N) {
      Index inputs[2 * N - 1], taps[N], any = 0;
      float factors[N][2];
      UNROLL
      for (int k = 0; k < 2 * N - 1; ++k) {
        const Index source = sources[mixing.first_source + plane - tap + k - (N - 1)];
        inputs[k] = 2 * source * strip.stride + run.column;
        any |= source;
      }
      if (!any) continue;
      UNROLL
      for (int t = 0; t < N; ++t) {
        const Index own = lesser<Index>(tap + t, mixing.taps - 1);
        taps[t] = (mixing.is_adjoint ? mixing.taps - 1 - own : own) * psf_plane +
                  strip.first_row * row_length + run.column;
        factors[t][0] = own == tap + t;
        factors[t][1] = mixing.is_adjoint ? -factors[t][0] : factors[t][0];
      }
      if (psf_im)
        add_taps<N, true>(psf_re, psf_im, taps, factors, parts, strip.stride, inputs, run.count,
                          sums);
      else
        add_taps<N, false>(psf_re, psf_im, taps, factors, parts, strip.stride, inputs, run.count,
                           sums);
    }
    UNROLL
    for (int k = 0; k < N; ++k) {
      if (plane + k >= end) break;
      float* out = mixed + 2 * (plane + k) * strip.stride + run.column;
      EACH(i, run.count) {
        out[i] = sums[k][0][i];
        out[strip.stride + i] = sums[k][1][i];
      }
    }
  }
}
