// Complex numbers laid out as NumPy's, and what lets one template serve real and complex data.
#pragma once
#include "core/common.h"

template <class R>
struct alignas(sizeof(R)) Complex {
  R re, im;

  Complex() = default;
  DEVICE Complex(R real, R imaginary = 0) : re(real), im(imaginary) {}
  DEVICE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  DEVICE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  DEVICE Complex operator*(Complex b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
};

typedef Complex<float> complex64;
typedef Complex<double> complex128;

template <class R>
DEVICE R real_part(R a) {
  return a;
}
template <class R>
DEVICE R real_part(Complex<R> a) {
  return a.re;
}

template <class R>
DEVICE R conjugate(R a) {
  return a;
}
template <class R>
DEVICE Complex<R> conjugate(Complex<R> a) {
  return {a.re, -a.im};
}

// The measure that LAPACK pivots on.
template <class R>
DEVICE R size_of(R a) {
  return fabs(a);
}
template <class R>
DEVICE R size_of(Complex<R> a) {
  return size_of(a.re) + size_of(a.im);
}

// The type of the real part.
template <class T>
using RealOf = decltype(size_of(T()));

template <class R>
DEVICE R reciprocal(R a) {
  return 1 / a;
}
template <class R>
DEVICE Complex<R> reciprocal(Complex<R> a) {
  const R scale = 1 / size_of(a);  // so that no square overflows
  const R re = a.re * scale;
  const R im = a.im * scale;
  const R factor = scale / (re * re + im * im);
  return {re * factor, -im * factor};
}

// 0 for a finite number and NaN otherwise, so that a sum of them tests many at once.
template <class T>
DEVICE RealOf<T> taint(T a) {
  return size_of(a * T(0));
}
