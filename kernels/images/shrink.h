// Denoising by shrinking the cosine transforms of overlapping patches.
#pragma once
#include "core/common.h"

RECORD Sliding {
  Index size[3];
  Index first[2];  // this launch's patches start on lines first + k * period of the leading axes
  Index period[2];
  Index members;  // of the second axis
};

// Entry (k, j) of the orthonormal DCT-II of length 4 or 8.
template <int N>
DEVICE constexpr float cosine(int k, int j) {
  // cos(k pi / 16)
  constexpr float table[9] = {1,           0.98078528f, 0.92387953f,
                              0.83146961f, 0.70710678f, 0.55557023f,
                              0.38268343f, 0.19509032f, 0};
  constexpr float root_half = table[4];
  const int angle = k * (2 * j + 1) * (8 / N) % 32;
  const int folded = angle > 16 ? 32 - angle : angle;
  const float value = folded > 8 ? -table[16 - folded] : table[folded];
  const float norm = N == 4 ? root_half : 0.5f;  // sqrt(2 / N)
  return (k == 0 ? root_half : value) * norm;
}

// Transforms the N rows of c that start at `first`, `stride` apart, using their symmetry.
template <int N, bool Inverse, int Lanes>
DEVICE void transform(float (*c)[Lanes], int first, int stride, int count) {
  EACH(i, count) {
    float in[N], out[N];
    UNROLL
    for (int j = 0; j < N; ++j) in[j] = c[first + j * stride][i];
    if constexpr (Inverse) {
      UNROLL
      for (int j = 0; j < N / 2; ++j) {
        float even = cosine<N>(0, j) * in[0];
        float odd = cosine<N>(1, j) * in[1];
        UNROLL
        for (int k = 2; k < N; k += 2) {
          even += cosine<N>(k, j) * in[k];
          odd += cosine<N>(k + 1, j) * in[k + 1];
        }
        out[j] = even + odd;
        out[N - 1 - j] = even - odd;
      }
    } else {
      UNROLL
      for (int k = 0; k < N; ++k) {
        out[k] = 0;
        UNROLL
        for (int j = 0; j < N / 2; ++j)
          out[k] += cosine<N>(k, j) * (k % 2 ? in[j] - in[N - 1 - j] : in[j] + in[N - 1 - j]);
      }
    }
    UNROLL
    for (int j = 0; j < N; ++j) c[first + j * stride][i] = out[j];
  }
}

// Loops over a patch unroll in a CUDA thread, where the patch lives in registers.
#ifdef __CUDACC__
#define OVER_PATCH UNROLL
#else
#define OVER_PATCH ROLLED
#endif

// The factor by which a coefficient is shrunk: `least` if it is far under the threshold, and 1 if
// it is far over. `scale` is one over the threshold's square.
DEVICE float gain_of(float coefficient, float scale, float least) {
  const float e = lesser(coefficient * coefficient * scale, 1e9f);  // so that its square is finite
  return (e * e + least) / (e * e + 1);
}

// Shrinks `count` patches of side N. `kept` is the sum of the squared gains.
template <int N, int Size, int Lanes>
DEVICE void shrink(float (&c)[Size][Lanes], int count, float threshold, float least, float* kept) {
  UNROLL
  for (int stride = 1; stride < Size; stride *= N) {
    OVER_PATCH
    for (int k = 0; k < Size / N; ++k)
      transform<N, false>(c, k / stride * stride * N + k % stride, stride, count);
  }
  const float scale = 1 / (threshold * threshold);
  EACH(i, count) kept[i] = 1;
  OVER_PATCH
  for (int k = 1; k < Size; ++k) {
    EACH(i, count) {
      const float gain = gain_of(c[k][i], scale, least);
      c[k][i] *= gain;
      kept[i] += gain * gain;
    }
  }
  UNROLL
  for (int stride = 1; stride < Size; stride *= N) {
    OVER_PATCH
    for (int k = 0; k < Size / N; ++k)
      transform<N, true>(c, k / stride * stride * N + k % stride, stride, count);
  }
}

// Adds each patch's estimate to `sum`, weighted by how few coefficients it kept, and that weight to
// `weights`.
// Shape is 10 x axes + side. Rows are lines of patches; columns are groups of `side` patches, which
// a CUDA thread takes one to a phase.
// variants: Shape = 14, 18, 24, 28, 34
template <int Shape>
KERNEL shrink_patches(Run<16> run, Sliding slide, const float* x, double threshold, float* sum,
                      float* weights) {
  constexpr int D = Shape / 10;
  constexpr int N = Shape % 10;
  constexpr int size = D == 1 ? N : D == 2 ? N * N : N * N * N;
  // A CPU thread takes the patches of all phases at once, side by side.
  constexpr int lanes = WIDTH > 1 ? WIDTH * N : 1;
  if (lanes > 1 && run.phase) return;
  const Index column = run.column * N + run.phase;
  const Index left = slide.size[2] - N + 1 - column;
  if (left <= 0) return;
  const int count = lanes > 1 ? int(lesser<Index>(run.count * N, left)) : 1;
  const Index z = slide.first[0] + run.row / slide.members * slide.period[0];
  const Index y = slide.first[1] + run.row % slide.members * slide.period[1];
  // Of pixel k of the first patch.
  const auto place = [&](int k) {
    return ((z + k / (N * N)) * slide.size[1] + y + k / N % N) * slide.size[2] + column + k % N;
  };
  float c[size][lanes], kept[lanes];
  OVER_PATCH
  for (int k = 0; k < size; ++k) {
    const float* in = x + place(k);
    EACH(i, count) c[k][i] = in[i];
  }
  shrink<N>(c, count, float(threshold), 0, kept);
  EACH(i, count) kept[i] = 1 / kept[i];
  OVER_PATCH
  for (int m = 0; m < size; ++m) {
    // Line by line, so that stores do not overlap the next loads.
    const int k = m % (size / N) * N + m / (size / N);
    float* total = sum + place(k);
    float* weight = weights + place(k);
    EACH(i, count) {
      total[i] += kept[i] * c[k][i];
      weight[i] += kept[i];
    }
  }
}

// Shrinks in place the patches that tile the array from slide.first and column `left` on.
// Shape is as above. Rows are lines of patches, and columns the patches of one.
// variants: Shape = 14, 24, 34
template <int Shape>
KERNEL shrink_tiles(Run<64> run, Sliding slide, Index left, double threshold, double least,
                    float* x) {
  constexpr int D = Shape / 10;
  constexpr int N = Shape % 10;
  constexpr int size = D == 1 ? N : D == 2 ? N * N : N * N * N;
  const Index z = slide.first[0] + run.row / slide.members * slide.period[0];
  const Index y = slide.first[1] + run.row % slide.members * slide.period[1];
  const auto line = [&](int k) {
    return x + ((z + k / N) * slide.size[1] + y + k % N) * slide.size[2] + left + run.column * N;
  };
  float c[size][WIDTH], kept[WIDTH];
  OVER_PATCH
  for (int k = 0; k < size / N; ++k) {
    const float* in = line(k);
    EACH(i, run.count) {
      UNROLL
      for (int j = 0; j < N; ++j) c[k * N + j][i] = in[i * N + j];
    }
  }
  shrink<N>(c, run.count, float(threshold), float(least), kept);
  OVER_PATCH
  for (int k = 0; k < size / N; ++k) {
    float* out = line(k);
    EACH(i, run.count) {
      UNROLL
      for (int j = 0; j < N; ++j) out[i * N + j] = c[k * N + j][i];
    }
  }
}
