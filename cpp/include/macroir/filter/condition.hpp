// The second half of a Kalman step: conditions the belief on the observed current y, and scores y.
//
//     δ = y − ŷ      Δ = g δ / v      Σ⁺ = Σ⁻ − N ggᵀ / v      ℓ = −½ (ln 2πv + δ²/v)
//
// An update rule from rules.hpp makes μ⁺ out of μ⁻ and Δ.
#pragma once

#include <cmath>

#include "macroir/filter/predict.hpp"
#include "macroir/filter/rules.hpp"

namespace macroir {

// The two terms of ℓ = −½ (ln spread + misfit). Logarithms are slow, so the loop takes them later, in groups.
template <class Scalar>
struct Score {
  Scalar spread = 1.0;  // 2πv
  Scalar misfit = 0.0;  // δ²/v
};

inline double loglik(const Score<double>& score) { return 0.0 - (std::log(score.spread) + score.misfit) / 2; }

// What condition() finds.
template <class S>
struct Update {
  typename S::Vector step;  // Δ
  Damping<typename S::Scalar> damping;
  Score<typename S::Scalar> score;

  explicit Update(int K) : step(S::vector(K)) {}
};

// A missing current is NaN. One lane cannot skip it alone, and takes a step with a precision of zero instead.
MACROIR_INLINE Below is_observed(Lanes y) { return y < Lanes(HUGE_VAL); }
MACROIR_INLINE bool is_observed(double y) { return !std::isnan(y); }

template <class Scalar>
MACROIR_INLINE Scalar if_observed([[maybe_unused]] Scalar y, Scalar yes, [[maybe_unused]] double no) {
  if constexpr (std::is_same_v<Scalar, Lanes>)
    return select(is_observed(y), yes, no);
  else
    return yes;
}

// Completes the belief that predict() left. If y is missing (NaN), the prediction stands and scores nothing.
template <class S, class UpdateRule>
MACROIR_INLINE void condition(UpdateRule& rule, Belief<S>& belief, const Forecast<S>& forecast,
                              typename S::Scalar y, typename S::Scalar N, const Options& options,
                              Update<S>& update, Scratch<S>& scratch) {
  using Scalar = typename S::Scalar;
  Scalar downdate = 0.0;
  if (!any(is_observed(y))) {
    belief.mu = forecast.mu;
    update.damping = {};
    update.score = {};
  } else {
    // Δ = g δ / v
    const Scalar precision = if_observed(y, forecast.precision, 0);
    const Scalar delta = if_observed(y, y - forecast.mean, 0), pull = delta * precision;
    update.step = forecast.g * pull;
    const Move<S> move{belief.states(), forecast.mu, update.step, scratch.b};
    update.damping = rule.apply(move, options, belief.mu);
    downdate = -update.damping.share * N * precision;
    update.score = {if_observed(y, Scalar(2 * double(EIGEN_PI)) * forecast.variance, 1), delta * pull};
    if (options.inflates_variance()) {
      const Scalar confidence = update.damping.confidence;
      update.score = {select(Scalar(0.0) < confidence, update.score.spread / confidence, 1.0),
                      update.score.misfit * confidence};
    }
  }

  // Σ⁺ = Σ⁻ − N g gᵀ / v. Since D = Σ − diag m, its diagonal also takes up the change of m.
  scratch.a = forecast.mu - belief.mu;
  rule.keep_occupancies(scratch.a);
  if (options.unconditioned()) scratch.a.setZero();
  add_square(belief.D, forecast.g, downdate);
  add_diagonal(belief.D, scratch.a);
}

// Sets forecast_bar and adds to N_bar. `bar` is the adjoint of `after`, and its μ is overwritten. The adjoint
// of ℓ is one.
template <class S, class UpdateRule, class Scalar = typename S::Scalar>
MACROIR_INLINE void condition_rev(UpdateRule& rule, const Forecast<S>& forecast, typename S::Scalar y,
                                  typename S::Scalar N, const Options& options, const Update<S>& update,
                                  const Belief<S>& after, Belief<S>& bar, Forecast<S>& forecast_bar,
                                  Scalar& N_bar, Scratch<S>& scratch) {
  const Scalar zero = 0.0, one = 1.0;
  if (!any(is_observed(y))) {
    forecast_bar.mu = bar.mu;
    forecast_bar.g.setZero();
    forecast_bar.mean = forecast_bar.variance = zero;
    return;
  }
  const Damping<Scalar>& damping = update.damping;
  const Scalar precision = if_observed(y, forecast.precision, 0);
  const Scalar pull = if_observed(y, y - forecast.mean, 0) * precision;  // δ/v

  const Scalar mean_bar = damping.confidence * pull;
  Scalar variance_bar =
      select(zero < damping.confidence, (update.score.misfit - one) * precision * 0.5, zero);
  Scalar share_bar = zero;
  if (options.inflates_variance())
    share_bar = select(zero < damping.share * (one - damping.share),
                       (one - update.score.misfit) / (2 * damping.share), zero);

  forecast_bar.mu.setZero();
  if (!options.unconditioned()) {
    read_diagonal(forecast_bar.mu, bar.D);
    forecast_bar.mu *= Scalar(0.5);
    rule.keep_occupancies(forecast_bar.mu);
    bar.mu -= forecast_bar.mu;
  }
  transposed_product(forecast_bar.g, bar.D, forecast.g);
  const Scalar downdate_bar = -dot(forecast_bar.g, forecast.g) * precision * 0.5;  // of share · N
  share_bar += downdate_bar * N;
  N_bar += downdate_bar * damping.share;
  variance_bar -= downdate_bar * damping.share * N * precision;

  auto& step_bar = scratch.a;
  const Move<S> move{after.states(), forecast.mu, update.step, scratch.b};
  rule.apply_rev(move, options, damping, after.mu, bar.mu, share_bar, MoveBar<S>{forecast_bar.mu, step_bar});
  const Scalar pull_bar = dot(step_bar, forecast.g);
  forecast_bar.g = step_bar * pull - forecast_bar.g * (damping.share * N * precision);
  forecast_bar.mean = mean_bar - pull_bar * precision;
  forecast_bar.variance = variance_bar - pull_bar * pull * precision;
  if constexpr (!S::lanes) {
    if (options.method == Method::clamp || !scratch.seed) return;
    forecast_bar.g += scratch.seed->g;
    forecast_bar.variance += scratch.seed->variance;
  }
}

}  // namespace macroir
