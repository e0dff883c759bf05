// What the filter knows about the channels between two intervals, per channel.
#pragma once

#include "kernels.hpp"
#include "problem.hpp"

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
  for (int i = 0; i < bar.states(); ++i) bar.mu[i] -= row_dot(bar.D, i, belief.mu.data());
}

// Removes the round-off that would pile up over millions of steps: occupancies add up to one, and Σ is
// symmetric with rows that add up to zero. In exact arithmetic it changes nothing.
template <class S>
MACROIR_OUTLINE void tidy(Belief<S>& b, const Options& options) {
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
MACROIR_OUTLINE void tidy_rev(const Belief<S>& b, const Options& options, Belief<S>& bar) {
  const int K = b.states();
  const bool rows = !options.floors_diagonal();
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < i; ++j)
      bar.D(i, j) = bar.D(j, i) = (bar.D(i, j) + bar.D(j, i) - (rows ? bar.D(i, i) + bar.D(j, j) : 0)) / 2;
  for (int i = 0; rows && i < K; ++i) {
    bar.m(options)[i] -= bar.D(i, i) / 2;
    bar.D(i, i) = 0;
  }
  if (options.unconditioned()) bar.unconditioned.array() -= dot(bar.unconditioned, b.unconditioned);
  bar.mu.array() -= dot(bar.mu, b.mu);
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

template <class S>
void read_belief(const PlainBelief& from, const Options& options, Belief<S>& to) {
  const std::size_t K = to.states();
  require(from.occupancy.size() == K && from.unconditioned.size() == K && from.covariance.size() == K * K,
          "belief: wrong number of states");
  to.D.setZero(), to.mu.setZero(), to.unconditioned.setZero();
  std::copy_n(from.occupancy.data(), K, to.mu.data());
  std::copy_n(from.unconditioned.data(), K, to.unconditioned.data());
  read_covariance(from.covariance.data(), options, to);
}

template <class S>
void write_belief(const Belief<S>& from, const Options& options, PlainBelief& to) {
  const std::size_t K = from.states();
  to.occupancy.assign(from.mu.data(), from.mu.data() + K);
  to.unconditioned.assign(from.m(options).data(), from.m(options).data() + K);
  to.covariance.resize(K * K);
  write_covariance(from, options, to.covariance.data());
}

}  // namespace macroir
