// predict() of filter/predict.hpp in an eigenbasis, where P = diag e:
//
//     μ⁻ = e ∘ μ      m⁻ = e ∘ m      D⁻ = eeᵀ ∘ D      g = e ∘ Dγ̄ + Gᵀm
#pragma once

#include "macroir/filter/predict.hpp"
#include "macroir/tables/eigenbasis.hpp"

namespace macroir {

MACROIR_INLINE void predict_in_eigenbasis(Belief<Shape<Dynamic>>& belief, const BasisTables& tables, double N,
                                          const Options& options, Forecast<Shape<Dynamic>>& forecast) {
  const Eigen::Index K = belief.states(), width = belief.D.cols();
  const double *const e = tables.decay.data(), *const gamma = tables.gamma.data(), *const G = tables.G.data();
  const double* const m = belief.m(options).data();
  double* const D = belief.D.data();
  Lanes mean = 0.0, variance = 0.0;
  for_strips<vector_registers / 8 + 1>(width, [&](Eigen::Index first, auto packs) {
    constexpr int Packs = packs();
    Lanes decay[Packs], D_gamma[Packs], G_m[Packs];
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      decay[j] = Lanes::load(e + first + j * Lanes::size);
      D_gamma[j] = G_m[j] = 0.0;
    }
    for (Eigen::Index i = 0; i < K; ++i) {
      const Lanes e_i = e[i], gamma_i = gamma[i], m_i = m[i];
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
        const Eigen::Index at = i * width + first + j * Lanes::size;
        const Lanes entry = Lanes::load(D + at);
        D_gamma[j] += entry * gamma_i;
        G_m[j] += Lanes::load(G + at) * m_i;
        (entry * (decay[j] * e_i)).store(D + at);
      }
    }
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      const Eigen::Index at = first + j * Lanes::size;
      const Lanes mu = Lanes::load(&belief.mu[at]), current = Lanes::load(gamma + at);
      mean += mu * current;
      variance += D_gamma[j] * current + Lanes::load(m + at) * Lanes::load(&tables.h[at]);
      (decay[j] * mu).store(&forecast.mu[at]);
      (decay[j] * D_gamma[j] + G_m[j]).store(&forecast.g[at]);
    }
  });
  if (options.unconditioned()) belief.unconditioned.array() *= tables.decay.array();
  forecast.unit_mean = mean.sum();
  forecast.unit_variance = variance.sum();
  complete<Shape<Dynamic>>(forecast, tables, N);
}

MACROIR_INLINE void predict_in_eigenbasis_rev(const Belief<Shape<Dynamic>>& before, const BasisTables& tables,
                                              const Transposes<Shape<Dynamic>>& transposes, double N,
                                              const Options& options,
                                              const Forecast<Shape<Dynamic>>& forecast,
                                              const Forecast<Shape<Dynamic>>& forecast_bar,
                                              Belief<Shape<Dynamic>>& bar, BasisTables& tables_bar,
                                              double& N_bar, Scratch<Shape<Dynamic>>& scratch) {
  const auto [mean_bar, variance_bar] =
      complete_rev<Shape<Dynamic>>(forecast, forecast_bar, tables, N, tables_bar, N_bar);
  const Eigen::Index K = before.states(), width = before.D.cols();
  scratch.a = tables.decay.cwiseProduct(forecast_bar.g) + variance_bar * tables.gamma;  // the adjoint of Dγ̄
  const double *const e = tables.decay.data(), *const gamma = tables.gamma.data(),
                      *const u = scratch.a.data();
  const double *const D = before.D.data(), *const m = before.m(options).data();
  const double *const g_bar = forecast_bar.g.data(), *const Gt = transposes.G.data();
  const double* const upcoming = scratch.upcoming->data();
  double *const D_bar = bar.D.data(), *const G_bar = tables_bar.G.data();
  const Lanes unit_mean_bar = mean_bar, unit_variance_bar = variance_bar;

  for_strips<vector_registers / 16>(width, [&](Eigen::Index first, auto packs) {
    constexpr int Packs = packs();
    struct Sums {
      Lanes D_gamma = 0.0, D_u = 0.0, e_bar = 0.0, m_bar = 0.0;
    } sums[Packs];
    struct Column {
      Lanes e, gamma, u, g_bar;
    } columns[Packs];
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      const Eigen::Index at = first + j * Lanes::size;
      columns[j] = {Lanes::load(e + at), Lanes::load(gamma + at), Lanes::load(u + at),
                    Lanes::load(g_bar + at)};
    }
    for (Eigen::Index i = 0; i < K; ++i) {
      const Lanes e_i = e[i], gamma_i = gamma[i], u_i = u[i], m_i = m[i], g_bar_i = g_bar[i];
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
        const Eigen::Index at = i * width + first + j * Lanes::size;
        const Column& column = columns[j];
        prefetch(upcoming + at, 0);
        const Lanes entry = Lanes::load(D + at), scaled_bar = Lanes::load(D_bar + at) * e_i;
        sums[j].D_gamma += entry * gamma_i;
        sums[j].D_u += entry * u_i;
        sums[j].e_bar += entry * scaled_bar;
        sums[j].m_bar += Lanes::load(Gt + at) * g_bar_i;
        (scaled_bar * column.e + u_i * column.gamma + gamma_i * column.u).store(D_bar + at);
        (m_i * column.g_bar).add_to(G_bar + at);
      }
    }
    MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
      const Eigen::Index at = first + j * Lanes::size;
      const Column& column = columns[j];
      const Lanes mu = Lanes::load(&before.mu[at]), mu_bar = Lanes::load(&forecast_bar.mu[at]);
      const Lanes m_j = Lanes::load(m + at), m_bar = Lanes::load(&bar.unconditioned[at]);
      (sums[j].e_bar + column.g_bar * sums[j].D_gamma + mu_bar * mu + m_bar * m_j)
          .add_to(&tables_bar.decay[at]);
      (sums[j].D_u + unit_variance_bar * sums[j].D_gamma + unit_mean_bar * mu).add_to(&tables_bar.gamma[at]);
      (unit_variance_bar * m_j).add_to(&tables_bar.h[at]);
      const Lanes through_m = sums[j].m_bar + unit_variance_bar * Lanes::load(&tables.h[at]);
      (column.e * mu_bar + unit_mean_bar * column.gamma).store(&bar.mu[at]);
      (column.e * m_bar).store(&bar.unconditioned[at]);
      through_m.add_to(&bar.m(options)[at]);
    }
  });
}

}  // namespace macroir
