// One step of Method::mean when the instrument has no states, which is weighted least squares. The
// occupancies are only propagated, so the belief's covariance is never touched.
#pragma once

#include "macroir/filter/condition.hpp"

namespace macroir {

template <class S, class Scalar = typename S::Scalar>
MACROIR_INLINE void mean_step(Belief<S>& belief, const Tables<S>& tables, Scalar y, Scalar N,
                              Forecast<S>& forecast, Update<S>& update) {
  forecast.unit_mean = dot(belief.mu, tables.gamma);
  transposed_product(forecast.mu, tables.P, belief.mu);
  belief.mu = forecast.mu;
  forecast.mean = N * forecast.unit_mean + tables.baseline;
  forecast.variance = tables.noise;
  forecast.precision = Scalar(1.0) / tables.noise;
  const Scalar delta = y - forecast.mean;
  update.damping = {};
  update.score = {select(is_observed(y), Scalar(2 * double(EIGEN_PI)) * tables.noise, Scalar(1.0)),
                  select(is_observed(y), delta * delta * forecast.precision, Scalar(0.0))};
}

template <class S, class Scalar = typename S::Scalar>
MACROIR_INLINE void mean_step_rev(const Belief<S>& before, const Forecast<S>& forecast,
                                  const Tables<S>& tables, const Transposes<S>& transposes, Scalar y,
                                  Scalar N, Belief<S>& bar, Tables<S>& tables_bar, Scalar& N_bar,
                                  Scratch<S>& scratch) {
  const Scalar precision = select(is_observed(y), forecast.precision, Scalar(0.0));
  const Scalar mean_bar = select(is_observed(y), y - forecast.mean, Scalar(0.0)) * precision;
  tables_bar.noise += (mean_bar * mean_bar - precision) * 0.5;
  if constexpr (!S::lanes)
    if (scratch.seed) tables_bar.noise += scratch.seed->variance;
  tables_bar.baseline += mean_bar;
  N_bar += mean_bar * forecast.unit_mean;
  tables_bar.gamma += N * mean_bar * before.mu;
  add_outer(tables_bar.P, before.mu, bar.mu);
  transposed_product(scratch.a, transposes.P, bar.mu);
  bar.mu = scratch.a + N * mean_bar * tables.gamma;
}

}  // namespace macroir
