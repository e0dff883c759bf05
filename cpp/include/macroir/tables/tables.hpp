// The tables of a span of time: the moments of one channel's current, by its state at the start and at the
// end.
#pragma once

#include "macroir/simd/kernels.hpp"

namespace macroir {

// The `basis` of tables or of a belief whose entries belong to the states, and not to eigenvectors.
inline constexpr int of_states = -1;

// Which tables are wanted.
enum class Moments {
  mean,         // only P and gamma
  variance,     // all but H
  open_noise,   // the same, but the caller will use only the open-channel noise's share of the second moments
  by_end_state  // all, for Method::logit and the toolkit
};

// Y is the integral of one channel's current over the span. A step of the filter reads the tables of a whole
// interval, in which an observation has replaced Y by what is observed, such as the mean current.
//
// The same type holds adjoints. Their padding need not be zero, as it is only ever multiplied by zeros.
template <class S>
struct Tables {
  using Shape = S;
  using Scalar = typename S::Scalar;
  typename S::Matrix P;      // Pr(end in j | start in i)
  typename S::Matrix G;      // E[Y 1(end in j) | i]
  typename S::Vector gamma;  // E[Y | i]
  typename S::Vector h;      // E[Y² | i]; only the tables of an interval include open-channel noise
  typename S::Vector open;   // the open-channel noise's share of E[Y² | i]
  Scalar baseline = 0.0;     // what the baseline adds to Y, for all channels together
  Scalar noise = 0.0;        // the variance that the instrument adds, in the tables of an interval
  Scalar floor = 0.0;        // the least variance that is not round-off, in the tables of an interval
  double duration = 0;
  macroir::Shape<Dynamic>::Matrix H;  // E[Y² 1(end in j) | i]; on request and at dynamic size only

  bool mean_only;

  explicit Tables(int K, Moments moments = Moments::variance)
      : P(S::matrix(K)),
        G(P),
        gamma(S::vector(K)),
        h(gamma),
        open(gamma),
        mean_only(moments == Moments::mean) {
    if (moments == Moments::by_end_state) H = macroir::Shape<Dynamic>::matrix(K);
  }

  // Calls f with the same array of each of some spans, for every array that a span uses.
  template <class F, class First, class... Rest>
  static void for_arrays(const F& f, First& first, Rest&... rest) {
    using One = Eigen::Matrix<double, 1, 1>;
    f(first.P, rest.P...);
    f(first.gamma, rest.gamma...);
    f(One::Map(&first.baseline), One::Map(&rest.baseline)...);
    if (first.mean_only) return;
    f(first.G, rest.G...);
    f(first.h, rest.h...);
    f(first.open, rest.open...);
  }

  void set_zero() {
    P.setZero();
    gamma.setZero();
    if (!mean_only) {
      G.setZero();
      h.setZero();
      open.setZero();
    }
    if constexpr (!S::fixed) H.setZero();
    baseline = noise = floor = 0.0;
  }
};

// The reverse passes multiply by Pᵀ and Gᵀ from the right.
template <class S>
struct Transposes {
  typename S::Matrix P, G;

  explicit Transposes(int K) : P(S::matrix(K)), G(P) {}
  void of(const Tables<S>& tables) {
    transpose(P, tables.P);
    if (!tables.mean_only) transpose(G, tables.G);
  }
};

// The span a followed by the span b:
//
//     P = a.P b.P      G = a.G b.P + a.P b.G      h = a.h + 2 a.G b.gamma + a.P b.h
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
  out.baseline = a.baseline + b.baseline;
  out.duration = a.duration + b.duration;
  out.gamma.setZero();
  for (Eigen::Index i = 0; i < a.P.rows(); ++i) out.gamma[i] = a.gamma[i] + row_dot(a.P, i, b.gamma.data());
  product(out.P, a.P, b.P);
  if (out.mean_only) return;

  out.open.setZero();
  out.h.setZero();
  for (Eigen::Index i = 0; i < a.P.rows(); ++i) {
    out.open[i] = a.open[i] + row_dot(a.P, i, b.open.data());
    out.h[i] = a.h[i] + 2 * row_dot(a.G, i, b.gamma.data()) + row_dot(a.P, i, b.h.data());
  }
  product(out.G, a.G, b.P);
  product<Write::add>(out.G, a.P, b.G);
}

// Adds to b_bar. `write` says whether to add to a_bar or to set it; when adding, the two may be one object.
template <Write write = Write::add, class S>
void join_rev(const Tables<S>& a, const Tables<S>& b, const Transposes<S>& bt, const Tables<S>& bar,
              Tables<S>& a_bar, Tables<S>& b_bar) {
  if (write == Write::assign) {
    a_bar.gamma.setZero();
    a_bar.h.setZero();
    a_bar.open.setZero();
    a_bar.baseline = 0;
  }
  a_bar.gamma += bar.gamma;
  a_bar.baseline += bar.baseline;
  b_bar.baseline += bar.baseline;
  product<write>(a_bar.P, bar.P, bt.P, outer(bar.gamma, b.gamma));
  if (!a.mean_only) {
    product<Write::add>(a_bar.P, bar.G, bt.G, outer(bar.open, b.open));
    product<write>(a_bar.G, bar.G, bt.P);
    add_outer(a_bar.P, bar.h, b.h);
    add_outer(a_bar.G, bar.h, b.gamma, 2);
    a_bar.h += bar.h;
    a_bar.open += bar.open;
  }

  transposed_product<Write::add>(b_bar.P, a.P, bar.P);
  transposed_product<Write::add>(b_bar.gamma, a.P, bar.gamma);
  if (a.mean_only) return;
  transposed_product<Write::add>(b_bar.P, a.G, bar.G);
  transposed_product<Write::add>(b_bar.G, a.P, bar.G);
  for (int twice = 0; twice < 2; ++twice) transposed_product<Write::add>(b_bar.gamma, a.G, bar.h);
  transposed_product<Write::add>(b_bar.open, a.P, bar.open);
  transposed_product<Write::add>(b_bar.h, a.P, bar.h);
}

// Makes each row of P add up to one again. Otherwise every squaring would double the error of that sum.
template <class Matrix>
void normalise_rows(Matrix&& P) {
  for (Eigen::Index i = 0; i < P.rows(); ++i) P.row(i) *= 1 / P.row(i).sum();
}

// The normalisation changes nothing in exact arithmetic, but its reverse is still needed. It removes a term
// of the adjoint that would double with each squaring and only cancel at the end, leaving round-off.
template <class Matrix>
void normalise_rows_rev(const Matrix& P, Matrix& bar) {
  for (Eigen::Index i = 0; i < P.rows(); ++i) bar.row(i).array() -= row_dot(P, i, &bar(i, 0));
}

}  // namespace macroir
