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

template <class S>
struct Update {
  typename S::Vector step;  // Δ
  Verdict<typename S::Scalar> verdict;
  Score<typename S::Scalar> score;

  explicit Update(int K) : step(S::vector(K)) {}
};

// Finishes `after`, as predict() left it. A missing y only propagates.
template <class S>
MACROIR_INLINE void condition(const Forecast<S>& forecast, double y, typename S::Scalar N, const Options& options,
                              Update<S>& update, Belief<S>& after, Scratch<S>& scratch) {
  using Scalar = typename S::Scalar;
  if (std::isnan(y)) {
    after.mu = forecast.mu;
    update.verdict = {}, update.score = {};
    return;
  }
  // Δ = g δ / v
  const Scalar delta = Scalar(y) - forecast.mean, precision = Scalar(1.0) / forecast.variance;
  update.step = forecast.g * (delta * precision);
  const Move<S> move{after.states(), forecast.mu, update.step};
  const Verdict<Scalar> verdict = with_rule(options.method, [&](auto rule) { return rule.apply(move, options, after.mu); });
  update.verdict = verdict;

  // Σ⁺ = Σ⁻ − N g gᵀ / v
  add_outer(after.D, forecast.g, forecast.g, -verdict.share * N * precision);
  if (!options.unconditioned()) {
    scratch.a = forecast.mu - after.mu;
    add_diagonal(after.D, scratch.a);
  }

  update.score = {Scalar(2 * double(EIGEN_PI)) * forecast.variance, delta * delta * precision};
  if (options.method == Method::trust) {
    update.score.spread = select(Scalar(0.0) < verdict.confidence, update.score.spread / verdict.confidence, 1.0);
    update.score.misfit *= verdict.confidence;
  }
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
  const double precision = 1 / forecast.variance, pull = (y - forecast.mean) * precision;  // δ/v

  double mean_bar = verdict.confidence * pull;
  double variance_bar = verdict.confidence > 0 ? (update.score.misfit - 1) * precision / 2 : 0;
  double share_bar = verdict.share > 0 && verdict.share < 1 ? (1 - update.score.misfit) / (2 * verdict.share) : 0;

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
  const Move<S> move{after.states(), forecast.mu, update.step};
  with_rule(options.method, [&](auto rule) {
    rule.apply_rev(move, options, verdict, after.mu, bar.mu, share_bar, MoveBar<S>{forecast_bar.mu, step_bar});
  });
  const double pull_bar = dot(step_bar, forecast.g);
  forecast_bar.g = step_bar * pull - forecast_bar.g * (verdict.share * N * precision);
  forecast_bar.mean = mean_bar - pull_bar * precision;
  forecast_bar.variance = variance_bar - pull_bar * pull * precision;
}

}  // namespace macroir
