// The moments of one channel's current over a span of time, and how consecutive spans join.
#pragma once

#include "kernels.hpp"

namespace macroir {

// Y is the integral of the current over the span. After average() it is the mean current instead.
// The same type holds adjoints. Their padding need not be zero: it only ever meets the zeros of a value.
template <class S>
struct Tables {
  using Scalar = typename S::Scalar;
  typename S::Matrix P;      // Pr(end in j | start in i)
  typename S::Matrix G;      // E[Y 1(end in j) | i]
  typename S::Vector gamma;  // E[Y | i]
  typename S::Vector h;      // E[Y² | i]; open-channel noise is added by average()
  typename S::Vector open;   // the open-channel noise's share of E[Y² | i]
  Scalar baseline = 0.0;
  Scalar noise = 0.0;  // the instrument's variance
  Scalar floor = 0.0;  // the least variance that can be told from round-off
  double duration = 0;
  Shape<Dynamic>::Matrix H;  // E[Y² 1(end in j) | i]; on request and at dynamic size only

  explicit Tables(int K, bool with_H = false)
      : P(S::matrix(K)), G(P), gamma(S::vector(K)), h(gamma), open(gamma) {
    if (with_H) H = Shape<Dynamic>::matrix(K);
  }

  void set_zero() {
    P.setZero(), G.setZero(), gamma.setZero(), h.setZero(), open.setZero();
    if constexpr (!S::fixed) H.setZero();
    baseline = noise = floor = 0.0;
  }
};

// The reverse passes multiply by Pᵀ and Gᵀ from the right.
template <class S>
struct Transposes {
  typename S::Matrix P, G;

  explicit Transposes(int K) : P(S::matrix(K)), G(P) {}
  void of(const Tables<S>& tables) { transpose(P, tables.P), transpose(G, tables.G); }
};

// The span a followed by the span b.
template <class S>
void join(const Tables<S>& a, const Tables<S>& b, Tables<S>& out) {
  if constexpr (!S::fixed) {
    if (out.H.size()) {
      product(out.H, a.G, b.G);
      out.H *= 2;
      product<Write::add>(out.H, a.H, b.P);
      product<Write::add>(out.H, a.P, b.H);
    }
  }
  out.gamma.setZero(), out.open.setZero(), out.h.setZero();
  for (Eigen::Index i = 0; i < a.P.rows(); ++i) {
    out.gamma[i] = a.gamma[i] + row_dot(a.P, i, b.gamma.data());
    out.open[i] = a.open[i] + row_dot(a.P, i, b.open.data());
    out.h[i] = a.h[i] + 2 * row_dot(a.G, i, b.gamma.data()) + row_dot(a.P, i, b.h.data());
  }
  product(out.P, a.P, b.P);
  product(out.G, a.G, b.P);
  product<Write::add>(out.G, a.P, b.G);
  out.baseline = a.baseline + b.baseline;
  out.duration = a.duration + b.duration;
}

// Adds to b_bar, and adds to or sets a_bar. If it adds, they may be one object.
template <Write write = Write::add, class S>
void join_rev(const Tables<S>& a, const Tables<S>& b, const Transposes<S>& bt, const Tables<S>& bar,
              Tables<S>& a_bar, Tables<S>& b_bar) {
  product<write>(a_bar.P, bar.P, bt.P, outer(bar.gamma, b.gamma));
  product<Write::add>(a_bar.P, bar.G, bt.G, outer(bar.open, b.open));
  product<write>(a_bar.G, bar.G, bt.P);
  add_outer(a_bar.P, bar.h, b.h);
  add_outer(a_bar.G, bar.h, b.gamma, 2);
  if (write == Write::assign)
    a_bar.gamma.setZero(), a_bar.h.setZero(), a_bar.open.setZero(), a_bar.baseline = 0;
  a_bar.gamma += bar.gamma, a_bar.h += bar.h, a_bar.open += bar.open;

  transposed_product<Write::add>(b_bar.P, a.P, bar.P);
  transposed_product<Write::add>(b_bar.P, a.G, bar.G);
  transposed_product<Write::add>(b_bar.G, a.P, bar.G);
  transposed_product<Write::add>(b_bar.gamma, a.P, bar.gamma);
  for (int twice = 0; twice < 2; ++twice) transposed_product<Write::add>(b_bar.gamma, a.G, bar.h);
  transposed_product<Write::add>(b_bar.open, a.P, bar.open);
  transposed_product<Write::add>(b_bar.h, a.P, bar.h);
  a_bar.baseline += bar.baseline, b_bar.baseline += bar.baseline;
}

// Each squaring would double the error of a row's sum.
template <class Matrix>
void normalise_rows(Matrix& P) {
  for (Eigen::Index i = 0; i < P.rows(); ++i) P.row(i) *= 1 / P.row(i).sum();
}

// This matters as much: it removes a part of the adjoint that would double each time and cancel at the end.
template <class Matrix>
void normalise_rows_rev(const Matrix& P, Matrix& bar) {
  for (Eigen::Index i = 0; i < P.rows(); ++i) bar.row(i).array() -= row_dot(P, i, &bar(i, 0));
}

// What the recording adds to the channels' own current.
struct Instrument {
  double channels = 0, white_noise = 0, constant_noise = 0;
};

// The variance is a difference of terms of size N h, so below this share of them it is round-off.
inline constexpr double variance_floor = 1e-15;

inline double reciprocal_duration(double t) { return t > 0 ? 1 / t : 0; }

// Turns the integrals of a whole interval into averages.
template <class S>
void average(Tables<S>& x, const Instrument& instrument) {
  const double r = reciprocal_duration(x.duration);
  x.G *= r, x.gamma *= r, x.baseline *= r;
  x.open *= r * r;
  x.h = x.h * (r * r) + x.open;
  if constexpr (!S::fixed) x.H *= r * r;
  x.noise = instrument.white_noise * r + instrument.constant_noise;
  x.floor = variance_floor * instrument.channels * x.h.sum();
}

template <class S>
void average_rev(const Tables<S>& x, const Instrument& instrument, Tables<S>& bar,
                 Instrument& instrument_bar) {
  const double r = reciprocal_duration(x.duration);
  if (bar.floor != 0) {
    instrument_bar.channels += bar.floor * x.floor / instrument.channels;
    bar.h.array() += bar.floor * variance_floor * instrument.channels;
  }
  instrument_bar.white_noise += bar.noise * r;
  instrument_bar.constant_noise += bar.noise;
  bar.G *= r, bar.gamma *= r, bar.baseline *= r;
  bar.h *= r * r;
  bar.open = bar.h;
}

}  // namespace macroir
