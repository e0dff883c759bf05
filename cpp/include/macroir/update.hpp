// The second half of a step: conditioning on the observed current.
#pragma once

#include <cmath>

#include "predict.hpp"
#include "rules.hpp"

namespace macroir {

// ℓ = −½ (ln spread + misfit). The logarithms are taken later, a block at a time.
template <class Scalar>
struct Score {
  Scalar spread = 1.0;  // 2πv
  Scalar misfit = 0.0;  // δ²/v
};

inline double loglik(const Score<double>& score) { return 0.0 - (std::log(score.spread) + score.misfit) / 2; }

template <class S>
struct Update {
  typename S::Vector step;  // Δ
  Verdict<typename S::Scalar> verdict;
  Score<typename S::Scalar> score;

  explicit Update(int K) : step(S::vector(K)) {}
};

// Finishes the belief that predict() left. A missing y only propagates.
template <class S>
MACROIR_INLINE void condition(Belief<S>& belief, const Forecast<S>& forecast, double y, typename S::Scalar N,
                              const Options& options, Update<S>& update, Scratch<S>& scratch) {
  using Scalar = typename S::Scalar;
  Scalar downdate = 0.0;
  if (std::isnan(y)) {
    belief.mu = forecast.mu;
    update.verdict = {}, update.score = {};
  } else {
    // Δ = g δ / v
    const Scalar delta = Scalar(y) - forecast.mean, pull = delta * forecast.precision;
    update.step = forecast.g * pull;
    const Move<S> move{belief.states(), forecast.mu, update.step, scratch.b};
    update.verdict = Rule::apply(move, options, belief.mu);
    downdate = -update.verdict.share * N * forecast.precision;
    update.score = {Scalar(2 * double(EIGEN_PI)) * forecast.variance, delta * pull};
    if (options.method == Method::trust) {
      const Scalar confidence = update.verdict.confidence;
      update.score = {select(Scalar(0.0) < confidence, update.score.spread / confidence, 1.0),
                      update.score.misfit * confidence};
    }
  }

  // Σ⁺ = Σ⁻ − N g gᵀ / v, and D follows the change of m.
  scratch.a = forecast.mu - belief.mu;
  if (options.unconditioned()) scratch.a.setZero();
  add_square(belief.D, forecast.g, downdate);
  add_diagonal(belief.D, scratch.a);
}

// The adjoint of ℓ is one. `bar` is that of `after`; its μ is used up.
template <class S>
MACROIR_INLINE void condition_rev(const Forecast<S>& forecast, double y, double N, const Options& options,
                                  const Update<S>& update, const Belief<S>& after, Belief<S>& bar,
                                  Forecast<S>& forecast_bar, double& N_bar, Scratch<S>& scratch) {
  if (std::isnan(y)) {
    forecast_bar.mu = bar.mu;
    forecast_bar.g.setZero();
    forecast_bar.mean = forecast_bar.variance = 0;
    return;
  }
  const Verdict<double>& verdict = update.verdict;
  const double precision = forecast.precision, pull = (y - forecast.mean) * precision;  // δ/v

  double mean_bar = verdict.confidence * pull;
  double variance_bar = verdict.confidence > 0 ? (update.score.misfit - 1) * precision / 2 : 0;
  double share_bar =
      verdict.share > 0 && verdict.share < 1 ? (1 - update.score.misfit) / (2 * verdict.share) : 0;

  forecast_bar.mu.setZero();
  if (!options.unconditioned()) {
    read_diagonal(forecast_bar.mu, bar.D);
    forecast_bar.mu *= 0.5;
    bar.mu -= forecast_bar.mu;
  }
  transposed_product(forecast_bar.g, bar.D, forecast.g);
  const double downdate_bar = -dot(forecast_bar.g, forecast.g) * precision / 2;  // of share · N
  share_bar += downdate_bar * N;
  N_bar += downdate_bar * verdict.share;
  variance_bar -= downdate_bar * verdict.share * N * precision;

  auto& step_bar = scratch.a;
  const Move<S> move{after.states(), forecast.mu, update.step, scratch.b};
  Rule::apply_rev(move, options, verdict, after.mu, bar.mu, share_bar, MoveBar<S>{forecast_bar.mu, step_bar});
  const double pull_bar = dot(step_bar, forecast.g);
  forecast_bar.g = step_bar * pull - forecast_bar.g * (verdict.share * N * precision);
  forecast_bar.mean = mean_bar - pull_bar * precision;
  forecast_bar.variance = variance_bar - pull_bar * pull * precision;
}

}  // namespace macroir
