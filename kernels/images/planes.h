// Convolution across the planes of a volume, each of which has been Fourier transformed.
#pragma once
#include "core/complex.h"

// A strip of `width` frequencies from `start` on, of planes that have `frequencies`.
RECORD Strip {
  Index frequencies;
  Index start;
  Index width;
};

// parts[plane][real or imaginary][frequency] of a strip. Rows are planes, columns the strip's.
KERNEL split_strip(Run<4096> run, Strip strip, const complex64* spectra, float* parts) {
  const complex64* in = spectra + run.row * strip.frequencies + strip.start + run.column;
  float* re = parts + 2 * run.row * strip.width + run.column;
  float* im = re + strip.width;
  EACH(i, run.count) {
    re[i] = in[i].re;
    im[i] = in[i].im;
  }
}

// Plane t of the PSF takes input plane k + first - direction * t to output plane k. A direction of
// -1 is the adjoint, which conjugates the PSF too. Unless the scene is periodic, each of its two
// outer planes is repeated on so many more `beyond` it.
RECORD Mixing {
  Index taps;
  Index inputs;
  Index first;
  Index direction;
  Index periodic;
  Index scene_planes;
  Index beyond;
};

// The taps that a CPU sums between two stores.
constexpr int TAPS_AT_ONCE = 4;

// Adds `Taps` taps. Those of the PSF are `psf_step` apart, and their inputs `input_step`.
template <int Taps>
DEVICE void add_taps(const float* h_re, const float* h_im, Index psf_step, const float* in_re,
                     const float* in_im, Index input_step, float direction, int count, float* re,
                     float* im) {
  if (!h_im) {
    EACH(i, count) {
      float real = re[i], imaginary = im[i];
      UNROLL
      for (int t = 0; t < Taps; ++t) {
        real += h_re[t * psf_step + i] * in_re[t * input_step + i];
        imaginary += h_re[t * psf_step + i] * in_im[t * input_step + i];
      }
      re[i] = real;
      im[i] = imaginary;
    }
    return;
  }
  EACH(i, count) {
    float real = re[i], imaginary = im[i];
    UNROLL
    for (int t = 0; t < Taps; ++t) {
      const float a = h_re[t * psf_step + i], b = direction * h_im[t * psf_step + i];
      real += a * in_re[t * input_step + i] - b * in_im[t * input_step + i];
      imaginary += a * in_im[t * input_step + i] + b * in_re[t * input_step + i];
    }
    re[i] = real;
    im[i] = imaginary;
  }
}

// Adds all taps of the output plane `output`, which may be one of those beyond the scene.
template <int Width>
DEVICE void add_plane(Run<Width> run, Index output, const Strip& strip, const Mixing& mixing,
                      const float* psf_re, const float* psf_im, const float* parts, float* re,
                      float* im) {
  const float direction = float(mixing.direction);
  const Index input_step = -2 * mixing.direction * strip.width;
  const auto exists = [&](Index input) { return input >= 0 && input < mixing.inputs; };
  Index input = output + mixing.first;
  if (mixing.periodic) input = (input % mixing.inputs + mixing.inputs) % mixing.inputs;
  for (Index tap = 0, taken; tap < mixing.taps; tap += taken, input -= taken * mixing.direction) {
    taken = 1;
    if (mixing.periodic && !exists(input)) input += mixing.direction * mixing.inputs;
    if (mixing.direction < 0 && !exists(input)) continue;
    const Index nearest = clamped<Index>(input, 0, mixing.inputs - 1);
    const float* in_re = parts + 2 * nearest * strip.width + run.column;
    const float* in_im = in_re + strip.width;
    const Index at = tap * strip.frequencies + strip.start + run.column;
    const float* h_im = psf_im ? psf_im + at : nullptr;
    if (WIDTH > 1 && tap + TAPS_AT_ONCE <= mixing.taps && exists(input) &&
        exists(input - (TAPS_AT_ONCE - 1) * mixing.direction)) {
      taken = TAPS_AT_ONCE;
      add_taps<TAPS_AT_ONCE>(psf_re + at, h_im, strip.frequencies, in_re, in_im, input_step,
                             direction, run.count, re, im);
    } else {
      add_taps<1>(psf_re + at, h_im, 0, in_re, in_im, 0, direction, run.count, re, im);
    }
  }
}

// A strip of the output planes, from the `parts` of that of the inputs. A null psf_im is 0.
// Rows are output planes, columns the strip's.
KERNEL mix_planes(Run<512> run, Strip strip, Mixing mixing, const float* psf_re,
                  const float* psf_im, const float* parts, complex64* spectra) {
  float re[WIDTH], im[WIDTH];
  EACH(i, run.count) re[i] = im[i] = 0;
  const Index repeats = mixing.direction < 0 ? mixing.beyond : 0;
  const Index first = run.row == 0 ? -repeats : run.row;
  const Index last = run.row == mixing.scene_planes - 1 ? run.row + repeats : run.row;
  for (Index output = first; output <= last; ++output)
    add_plane(run, output, strip, mixing, psf_re, psf_im, parts, re, im);
  complex64* out = spectra + run.row * strip.frequencies + strip.start + run.column;
  EACH(i, run.count) {
    out[i].re = re[i];
    out[i].im = im[i];
  }
}
