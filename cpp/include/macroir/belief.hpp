// What the filter knows about the channels between two intervals, per channel.
#pragma once

#include "kernels.hpp"
#include "options.hpp"

namespace macroir {

// The covariance Σ is held as D = Σ − diag m, which is what every step uses.
// As an adjoint, D holds twice the derivative: that spares the reverse step its halves.
template <class S>
struct Belief {
  typename S::Matrix D;
  typename S::Vector mu;
  typename S::Vector unconditioned;  // used by Method::covariance alone

  explicit Belief(int K) : D(S::matrix(K)), mu(S::vector(K)), unconditioned(mu) {}

  int states() const { return int(D.rows()); }
  const auto& m(const Options& options) const { return options.unconditioned() ? unconditioned : mu; }
  auto& m(const Options& options) { return options.unconditioned() ? unconditioned : mu; }
};

// Independent channels with occupancy belief.mu: Σ = diag μ − μμᵀ.
template <class S>
void start(Belief<S>& belief) {
  belief.unconditioned = belief.mu;
  belief.D.setZero();
  add_outer(belief.D, belief.mu, belief.mu, -1.0);
}

// Leaves the whole adjoint of the occupancy in bar.mu.
template <class S>
void start_rev(const Belief<S>& belief, Belief<S>& bar) {
  bar.mu += bar.unconditioned;
  add_product(bar.mu, bar.D, belief.mu, -1);
}

// Removes the round-off that would pile up over millions of steps: occupancies add up to one, and Σ is
// symmetric with rows that add up to zero. In exact arithmetic it changes nothing.
template <class S>
void tidy(Belief<S>& b, const Options& options) {
  using Scalar = typename S::Scalar;
  b.mu *= Scalar(1.0) / b.mu.sum();
  if (options.unconditioned()) b.unconditioned *= Scalar(1.0) / b.unconditioned.sum();
  for (int i = 0; i < b.states(); ++i)
    for (int j = 0; j < i; ++j) b.D(i, j) = b.D(j, i) = (b.D(i, j) + b.D(j, i)) * 0.5;
  if (options.floors_diagonal()) return;
  for (int i = 0; i < b.states(); ++i) b.D(i, i) -= b.D.row(i).sum() + b.m(options)[i];
}

// Likewise this drops the parts of the adjoint that grow with every step and cancel in the end.
template <class S>
void tidy_rev(const Belief<S>& b, const Options& options, Belief<S>& bar) {
  const int K = b.states();
  const bool rows = !options.floors_diagonal();
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < i; ++j)
      bar.D(i, j) = bar.D(j, i) = (bar.D(i, j) + bar.D(j, i) - (rows ? bar.D(i, i) + bar.D(j, j) : 0)) / 2;
  for (int i = 0; rows && i < K; ++i) {
    bar.m(options)[i] -= bar.D(i, i) / 2;
    bar.D(i, i) = 0;
  }
  if (options.unconditioned()) bar.unconditioned.head(K).array() -= dot(bar.unconditioned, b.unconditioned);
  bar.mu.head(K).array() -= dot(bar.mu, b.mu);
}

// covariance: (K, K)
template <class S>
void write_covariance(const Belief<S>& b, const Options& options, double* covariance) {
  const int K = b.states();
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < K; ++j)
      covariance[i * K + j] = i == j ? b.D(i, i) + b.m(options)[i] : (b.D(i, j) + b.D(j, i)) / 2;
}

template <class S>
void read_covariance(const double* covariance, const Options& options, Belief<S>& b) {
  const int K = b.states();
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < K; ++j) b.D(i, j) = covariance[i * K + j] - (i == j ? b.m(options)[i] : 0);
}

}  // namespace macroir
