// The first half of a step: the interval's current and the state at its end, before the observation.
#pragma once

#include "belief.hpp"
#include "tables.hpp"

namespace macroir {

// The same type holds adjoints.
template <class S>
struct Forecast {
  using Scalar = typename S::Scalar;
  typename S::Vector mu;        // μ⁻
  typename S::Vector g;         // covariance of the end state with the current
  typename S::Vector D_gamma;   // Dγ̄
  Scalar mean = 0.0;            // ŷ
  Scalar variance = 0.0;        // v
  Scalar unit_mean = 0.0;       // of one channel
  Scalar unit_variance = 0.0;

  explicit Forecast(int K) : mu(S::vector(K)), g(mu), D_gamma(mu) {}
};

template <class S>
struct Scratch {
  typename S::Matrix matrix;
  typename S::Vector a, b;

  explicit Scratch(int K) : matrix(S::matrix(K)), a(S::vector(K)), b(a) {}
};

// Sets `forecast`, and all of `after` but its μ. `after` may be `before`.
template <class S>
MACROIR_INLINE void predict(const Belief<S>& before, const Tables<S>& tables, typename S::Scalar N,
                            const Options& options, Forecast<S>& forecast, Belief<S>& after, Scratch<S>& scratch) {
  const auto& m = before.m(options);

  // ŷ = N μᵀγ̄ + baseline      v = ε²/t + ν² + N (γ̄ᵀDγ̄ + mᵀh)
  transposed_product(forecast.D_gamma, before.D, tables.gamma);
  forecast.unit_variance = (tables.gamma.cwiseProduct(forecast.D_gamma) + m.cwiseProduct(tables.h)).sum();
  const auto variance = tables.noise + N * forecast.unit_variance;
  forecast.variance = select(variance < tables.floor, tables.floor, variance);
  forecast.unit_mean = dot(before.mu, tables.gamma);
  forecast.mean = N * forecast.unit_mean + tables.baseline;

  // g = PᵀDγ̄ + Gᵀm      μ⁻ = Pᵀμ
  transposed_product(forecast.g, tables.G, m);
  transposed_product<Write::add>(forecast.g, tables.P, forecast.D_gamma);
  transposed_product(forecast.mu, tables.P, before.mu);
  if (options.unconditioned()) {
    transposed_product(scratch.a, tables.P, m);
    after.unconditioned = scratch.a;
  }

  // Σ⁻ = PᵀDP + diag m⁻
  product(scratch.matrix, before.D, tables.P);
  symmetric_transposed_product(after.D, tables.P, scratch.matrix);
}

// `bar` comes in as the adjoint of `after`, its μ aside, and leaves as that of `before`.
template <class S>
MACROIR_INLINE void predict_rev(const Belief<S>& before, const Tables<S>& tables, const Transposes<S>& transposes,
                                double N, const Options& options, const Forecast<S>& forecast,
                                const Forecast<S>& forecast_bar, Belief<S>& bar, Tables<S>& tables_bar,
                                double& N_bar, Scratch<S>& scratch) {
  const auto& m = before.m(options);

  product(scratch.matrix, tables.P, bar.D);
  product<Write::add>(tables_bar.P, before.D, scratch.matrix);
  symmetric_product(bar.D, scratch.matrix, transposes.P);

  const bool floored = forecast.variance == tables.floor;
  const double variance_bar = floored ? 0 : forecast_bar.variance;
  (floored ? tables_bar.floor : tables_bar.noise) += forecast_bar.variance;
  tables_bar.baseline += forecast_bar.mean;
  N_bar += forecast_bar.mean * forecast.unit_mean + variance_bar * forecast.unit_variance;
  const double unit_mean_bar = N * forecast_bar.mean, unit_variance_bar = N * variance_bar;

  auto& D_gamma_bar = scratch.a;
  transposed_product(D_gamma_bar, transposes.P, forecast_bar.g);
  D_gamma_bar += unit_variance_bar * tables.gamma;
  add_outer(bar.D, D_gamma_bar, tables.gamma);
  add_outer(bar.D, tables.gamma, D_gamma_bar);

  transposed_product(bar.mu, transposes.P, forecast_bar.mu);
  bar.mu += unit_mean_bar * tables.gamma;
  if (options.unconditioned()) {
    add_outer(tables_bar.P, m, bar.unconditioned);
    transposed_product(scratch.b, transposes.P, bar.unconditioned);
    bar.unconditioned = scratch.b;
  }
  transposed_product(scratch.b, transposes.G, forecast_bar.g);
  bar.m(options) += scratch.b + unit_variance_bar * tables.h;

  add_outer(tables_bar.P, before.mu, forecast_bar.mu);
  add_outer(tables_bar.P, forecast.D_gamma, forecast_bar.g);
  add_outer(tables_bar.G, m, forecast_bar.g);
  tables_bar.h += unit_variance_bar * m;
  tables_bar.gamma += unit_mean_bar * before.mu + unit_variance_bar * forecast.D_gamma;
  transposed_product<Write::add>(tables_bar.gamma, before.D, D_gamma_bar);
}

}  // namespace macroir
