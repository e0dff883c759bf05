// The first half of a Kalman step: predicts the interval's current, and the belief at the interval's end.
//
//     ŷ = N μᵀγ̄ + baseline      v  = noise + N (γ̄ᵀDγ̄ + mᵀh)
//     μ⁻ = Pᵀμ                  Σ⁻ = PᵀDP + diag m⁻             g = PᵀDγ̄ + Gᵀm
#pragma once

#include <utility>

#include "macroir/filter/belief.hpp"
#include "macroir/tables/tables.hpp"

namespace macroir {

// What predict() finds. The same type holds its adjoints.
template <class S>
struct Forecast {
  using Scalar = typename S::Scalar;
  typename S::Vector mu;       // μ⁻
  typename S::Vector g;        // covariance of the end state with the current
  Scalar mean = 0.0;           // ŷ
  Scalar variance = 0.0;       // v
  Scalar precision = 0.0;      // 1/v
  Scalar unit_mean = 0.0;      // μᵀγ̄, which is one channel's share of ŷ
  Scalar unit_variance = 0.0;  // γ̄ᵀDγ̄ + mᵀh, which is its share of v

  explicit Forecast(int K) : mu(S::vector(K)), g(mu) {}
};

// Temporary arrays, kept so that a step allocates nothing.
template <class S>
struct Scratch {
  typename S::Matrix matrix;
  typename S::Vector a, b;
  const typename S::Matrix* upcoming = nullptr;  // the tape's next matrix, to prefetch into the cache
  const Forecast<S>* seed = nullptr;             // what shortcuts.hpp adds to the adjoints of g and v

  explicit Scratch(int K) : matrix(S::matrix(K)), a(S::vector(K)), b(a) {}
};

// Sets ŷ and v from one channel's shares of them.
template <class S>
MACROIR_INLINE void complete(Forecast<S>& forecast, const Tables<S>& tables, typename S::Scalar N) {
  using Scalar = typename S::Scalar;
  forecast.mean = N * forecast.unit_mean + tables.baseline;
  const Scalar variance = tables.noise + N * forecast.unit_variance;
  forecast.variance = select(variance < tables.floor, tables.floor, variance);
  forecast.precision = Scalar(1.0) / forecast.variance;
}

// Returns the adjoints of the two shares.
template <class S, class Scalar = typename S::Scalar>
MACROIR_INLINE std::pair<Scalar, Scalar> complete_rev(const Forecast<S>& forecast,
                                                      const Forecast<S>& forecast_bar,
                                                      const Tables<S>& tables, Scalar N,
                                                      Tables<S>& tables_bar, Scalar& N_bar) {
  const Scalar variance_bar = select(tables.floor < forecast.variance, forecast_bar.variance, Scalar(0.0));
  tables_bar.noise += variance_bar;
  tables_bar.floor += forecast_bar.variance - variance_bar;
  tables_bar.baseline += forecast_bar.mean;
  N_bar += forecast_bar.mean * forecast.unit_mean + variance_bar * forecast.unit_variance;
  return {N * forecast_bar.mean, N * variance_bar};
}

// Sets `forecast`, and moves `belief` to the end of the interval. belief.mu is left for condition() to set.
template <class S>
MACROIR_INLINE void predict(Belief<S>& belief, const Tables<S>& tables, typename S::Scalar N,
                            const Options& options, Forecast<S>& forecast, Scratch<S>& scratch) {
  if (options.unconditioned()) scratch.b = belief.unconditioned;
  const auto& m = options.unconditioned() ? scratch.b : belief.mu;

  // The operations that lead to 1/v depend on each other, so they are interleaved with the matrix products,
  // which the processor can work on meanwhile.
  auto& DP = scratch.matrix;
  auto& D_gamma = scratch.a;
  transposed_product(D_gamma, belief.D, tables.gamma);
  transposed_product(forecast.mu, tables.P, belief.mu);  // μ⁻ = Pᵀμ
  if (options.unconditioned()) transposed_product(belief.unconditioned, tables.P, m);
  transposed_product(forecast.g, tables.G, m);

  // ŷ = N μᵀγ̄ + baseline      v = noise + N (γ̄ᵀDγ̄ + mᵀh)
  forecast.unit_mean = dot(belief.mu, tables.gamma);
  forecast.unit_variance = (tables.gamma.cwiseProduct(D_gamma) + m.cwiseProduct(tables.h)).sum();
  constexpr bool fused = S::lanes && S::fixed;
  if constexpr (!fused) product(DP, belief.D, tables.P, {}, scratch.upcoming);
  complete(forecast, tables, N);

  // g = PᵀDγ̄ + Gᵀm      Σ⁻ = PᵀDP + diag m⁻
  if constexpr (fused) {
    congruence(belief.D, forecast.g, tables.P, tables.gamma);
  } else {
    transposed_product<Write::add>(forecast.g, DP, tables.gamma);
    symmetric_transposed_product(belief.D, tables.P, DP);
  }
}

// The end of predict_rev(). scratch.a holds the adjoint of Dγ̄ with that of v twice, and scratch.b what G and
// h add to the adjoint of m.
template <class S, class Scalar>
MACROIR_INLINE void predict_vectors_rev(const Belief<S>& before, const Tables<S>& tables,
                                        const Transposes<S>& transposes, const Options& options,
                                        const Forecast<S>& forecast_bar, Scalar unit_mean_bar,
                                        Scalar unit_variance_bar, Belief<S>& bar, Tables<S>& tables_bar,
                                        Scratch<S>& scratch) {
  const auto& m = before.m(options);
  transposed_product(bar.mu, transposes.P, forecast_bar.mu);
  bar.mu += unit_mean_bar * tables.gamma;
  if (options.unconditioned()) {
    add_outer(tables_bar.P, m, bar.unconditioned);
    transposed_product<Write::add>(scratch.b, transposes.P, bar.unconditioned);
    bar.unconditioned = scratch.b;
  } else {
    bar.mu += scratch.b;
  }

  tables_bar.gamma += unit_mean_bar * before.mu;
  transposed_product<Write::add>(tables_bar.gamma, before.D, scratch.a);
  tables_bar.h += unit_variance_bar * m;
}

// On entry `bar` is the adjoint of the belief that predict() left, and on return it is that of `before`. Adds
// to tables_bar and N_bar.
template <class S>
MACROIR_INLINE void predict_rev(const Belief<S>& before, const Tables<S>& tables,
                                const Transposes<S>& transposes, typename S::Scalar N, const Options& options,
                                const Forecast<S>& forecast, const Forecast<S>& forecast_bar, Belief<S>& bar,
                                Tables<S>& tables_bar, typename S::Scalar& N_bar, Scratch<S>& scratch) {
  const auto& m = before.m(options);

  // Σ⁻ and g, which both come from DP
  auto& DP_bar = scratch.matrix;
  product(DP_bar, tables.P, bar.D, outer(tables.gamma, forecast_bar.g), scratch.upcoming);

  const auto [unit_mean_bar, unit_variance_bar] =
      complete_rev(forecast, forecast_bar, tables, N, tables_bar, N_bar);

  // bar.D is twice the derivative, so v enters it twice.
  auto& through_gamma = scratch.a;
  transposed_product(through_gamma, transposes.P, forecast_bar.g);
  through_gamma += 2 * unit_variance_bar * tables.gamma;
  symmetric_product(bar.D, DP_bar, transposes.P, outer(through_gamma, tables.gamma));
  product<Write::add>(tables_bar.P, before.D, DP_bar, outer(before.mu, forecast_bar.mu));
  add_outer(tables_bar.G, m, forecast_bar.g);

  transposed_product(scratch.b, transposes.G, forecast_bar.g);
  scratch.b += unit_variance_bar * tables.h;
  predict_vectors_rev(before, tables, transposes, options, forecast_bar, unit_mean_bar, unit_variance_bar,
                      bar, tables_bar, scratch);
}

}  // namespace macroir
