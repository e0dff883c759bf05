// The belief: the mean μ and covariance Σ of the state between two intervals, given the observations so far.
// Both are per channel, so the numbers of channels in each state have mean Nμ and covariance NΣ.
#pragma once

#include "macroir/filter/segments.hpp"
#include "macroir/tables/tables.hpp"

namespace macroir {

// Σ is held as D = Σ − diag m, which is the form that every step uses. m is μ, or for Method::covariance the
// occupancy that is not conditioned on the data.
//
// The same type holds adjoints. D then holds twice the derivative, which saves the reverse step some halving.
template <class S>
struct Belief {
  typename S::Matrix D;
  typename S::Vector mu;
  typename S::Vector unconditioned;  // used by Method::covariance alone
  int basis = of_states;             // within a block it may be a level, as in observation/eigen_average.hpp

  explicit Belief(int K) : D(S::matrix(K)), mu(S::vector(K)), unconditioned(mu) {}

  int states() const { return int(D.rows()); }
  void set_zero() {
    D.setZero();
    mu.setZero();
    unconditioned.setZero();
    basis = of_states;
  }
  const auto& m(const Options& options) const { return options.unconditioned() ? unconditioned : mu; }
  auto& m(const Options& options) { return options.unconditioned() ? unconditioned : mu; }
};

// Completes the belief for independent channels whose occupancy is belief.mu: Σ = diag μ − μμᵀ.
template <class S>
void start(Belief<S>& belief) {
  belief.basis = of_states;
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

// Selects the occupancies from a state vector that holds nothing else.
struct WholeVector {
  template <class Vector>
  Vector&& operator()(Vector&& x) const {
    return std::forward<Vector>(x);
  }
};

// Removes the round-off that would pile up over millions of steps: the occupancies add up to one, and Σ is
// symmetric with rows that add up to zero. In exact arithmetic this changes nothing. `occupancies` selects
// them from a vector, and they are its first K entries.
template <class S, class Select = WholeVector>
MACROIR_OUTLINE void restore_invariants(Belief<S>& b, int K, const Options& options,
                                        Select occupancies = {}) {
  using Scalar = typename S::Scalar;
  occupancies(b.mu) *= Scalar(1.0) / occupancies(b.mu).sum();
  if (options.unconditioned())
    occupancies(b.unconditioned) *= Scalar(1.0) / occupancies(b.unconditioned).sum();
  for (int i = 0; i < b.states(); ++i)
    for (int j = 0; j < i; ++j) b.D(i, j) = b.D(j, i) = (b.D(i, j) + b.D(j, i)) * 0.5;
  if (options.floors_diagonal()) return;
  for (int i = 0; i < K; ++i) b.D(i, i) -= occupancies(b.D.row(i)).sum() + b.m(options)[i];
}

// Removes the terms of the adjoint that grow with every step and only cancel at the end, leaving round-off.
template <class S, class Select = WholeVector>
MACROIR_OUTLINE void restore_invariants_rev(const Belief<S>& b, int K, const Options& options, Belief<S>& bar,
                                            Select occupancies = {}) {
  using Scalar = typename S::Scalar;
  const int rows = options.floors_diagonal() ? 0 : K;  // whose sums were set to zero
  for (int i = 0; i < b.states(); ++i)
    for (int j = 0; j < i; ++j)
      bar.D(i, j) = bar.D(j, i) =
          (bar.D(i, j) + bar.D(j, i) - (i < rows ? bar.D(i, i) + bar.D(j, j) : Scalar(0.0))) * 0.5;
  for (int i = 0; i < rows; ++i) {
    bar.m(options)[i] -= bar.D(i, i) * 0.5;
    bar.D(i, i) = 0.0;
  }
  const auto normalise_rev = [&](const auto& x, auto& x_bar) {
    occupancies(x_bar).array() -= occupancies(x_bar).cwiseProduct(occupancies(x)).sum();
  };
  if (options.unconditioned()) normalise_rev(b.unconditioned, bar.unconditioned);
  normalise_rev(b.mu, bar.mu);
}

// A state is exactly empty where nothing leads to it, as an open state is without agonist. If the current
// there looks as if channels were open, any occupancy that the state had would grow with every step, so its
// adjoint grows exponentially. It only ever multiplies zeros, but after an overflow that would give NaN.
//
// So it is cut off. It is not set to zero, because a parameter whose value of zero keeps the state empty
// has this adjoint in its derivative. That stays exact below largest_empty_adjoint.
template <class S>
MACROIR_OUTLINE void limit_empty_adjoints(const Belief<S>& b, Belief<S>& bar) {
  using Scalar = typename S::Scalar;
  const Scalar zero = 0.0, most = largest_empty_adjoint;
  for (int i = 0; i < b.states(); ++i) {
    const auto limit = [&](Scalar& x) {
      const Scalar limited = select(most < x, most, select(x < -most, -most, x));
      x = select(zero < b.mu[i], x, select(b.mu[i] < zero, x, limited));
    };
    limit(bar.mu[i]);
    for (int j = 0; j < b.states(); ++j) {
      limit(bar.D(i, j));
      limit(bar.D(j, i));
    }
  }
}

// Whether to call limit_empty_adjoints(). The margin makes that rare, and leaves room for the next step.
template <class S>
MACROIR_INLINE bool nears_overflow(const Belief<S>& bar, typename S::Vector& scratch) {
  constexpr double bound = 1e50 * largest_empty_adjoint;
  scratch = typename S::Scalar(bound * bound) - bar.mu.array() * bar.mu.array();
  return any_negative(scratch);
}

template <class S>
FlatBelief flatten(const Belief<S>& belief, const Problem& problem) {
  const int n = problem.state_size();
  FlatBelief flat(belief.mu.data(), belief.mu.data() + n);
  for (int i = 0; i < n; ++i) flat.insert(flat.end(), &belief.D(i, 0), &belief.D(i, 0) + n);
  const bool used = problem.options.unconditioned() || problem.occupancies() == 0;
  for (int i = 0; i < problem.states(); ++i) flat.push_back(used ? belief.unconditioned[i] : 0);
  return flat;
}

template <class S>
void unflatten(const FlatBelief& flat, const Problem& problem, Belief<S>& belief) {
  const std::size_t K = problem.states(), n = problem.state_size();
  require(flat.size() == n + n * n + K, "belief: wrong number of states");
  belief.set_zero();
  std::copy_n(flat.data(), n, belief.mu.data());
  for (std::size_t i = 0; i < n; ++i) std::copy_n(&flat[n + i * n], n, &belief.D(i, 0));
  std::copy_n(&flat[n + n * n], K, belief.unconditioned.data());
}

// Writes Σ of the K occupancies. covariance: (K, K)
template <class S>
void write_covariance(const Belief<S>& b, int K, const Options& options, double* covariance) {
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < K; ++j)
      covariance[i * K + j] = i == j ? b.D(i, i) + b.m(options)[i] : (b.D(i, j) + b.D(j, i)) / 2;
}

template <class S>
void read_covariance(const double* covariance, int K, const Options& options, Belief<S>& b) {
  for (int i = 0; i < K; ++i)
    for (int j = 0; j < K; ++j) b.D(i, j) = covariance[i * K + j] - (i == j ? b.m(options)[i] : 0);
}

template <class S>
void read_belief(const PlainBelief& from, int K, const Options& options, Belief<S>& to) {
  require_sizes(from, K, from.instrument_mean.size());
  to.set_zero();
  std::copy_n(from.occupancy.data(), K, to.mu.data());
  std::copy_n(from.unconditioned.data(), K, to.unconditioned.data());
  read_covariance(from.covariance.data(), K, options, to);
}

template <class S>
void write_belief(const Belief<S>& from, int K, const Options& options, PlainBelief& to) {
  to.occupancy.assign(from.mu.data(), from.mu.data() + K);
  to.unconditioned.assign(from.m(options).data(), from.m(options).data() + K);
  to.covariance.resize(std::size_t(K) * K);
  write_covariance(from, K, options, to.covariance.data());
}

}  // namespace macroir
