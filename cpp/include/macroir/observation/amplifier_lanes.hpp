// predict() and its reverse behind an amplifier, in SIMD lanes. There a packet holds one entry of a matrix,
// so the products can skip what is zero or symmetric, which is over a third of their work:
//
//     P = [ P  γ̄  ]   K rows      The instrument does not act on the channels. So the first K columns of a
//         [ 0  Fᵀ ]               product with P need only its first K rows. G and h have no other rows.
#pragma once

#include "macroir/filter/predict.hpp"
#include "macroir/simd/padded.hpp"

namespace macroir {

template <class S>
class LaneProducts {
  using P = Packet<Lanes, Dynamic>;
  using Matrix = typename S::Matrix;
  using Vector = typename S::Vector;
  struct Range {
    int first, end;
  };

 public:
  // F has an adjoint only if some of it belongs to a term of noise.
  LaneProducts(int K, int n, bool has_noise_terms) : K_(K), n_(n), has_noise_terms_(has_noise_terms) {}

  // Sets only the lower triangle of D, which add_square() completes.
  MACROIR_INLINE void predict(Belief<S>& belief, const Tables<S>& tables, Lanes N, const Options& options,
                              Forecast<S>& forecast, Scratch<S>& scratch) const {
    const Range channels{0, K_}, rest{K_, n_}, all{0, n_};
    if (options.unconditioned()) scratch.b = belief.unconditioned;
    const Vector& m = options.unconditioned() ? scratch.b : belief.mu;
    Vector& D_gamma = scratch.a;
    transposed_product(D_gamma, belief.D, tables.gamma);
    transposed_product(forecast.mu, tables.P, belief.mu);
    if (options.unconditioned()) transposed_product(belief.unconditioned, tables.P, m);
    forecast.unit_mean = dot(belief.mu, tables.gamma);
    forecast.unit_variance = (tables.gamma.cwiseProduct(D_gamma) + m.cwiseProduct(tables.h)).sum();
    complete(forecast, tables, N);
    transposed_product(forecast.g, tables.P, D_gamma);
    combine_rows<S, Write::add>(forecast.g.data(), m.data(), tables.G.data(), K_, width(), width());

    Matrix& DP = scratch.matrix;
    block(DP, channels, channels, belief.D, false, tables.P, channels);
    block(DP, all, rest, belief.D, false, tables.P, all);
    for (int j = 0; j < K_; j += tiles::packs_per_tile)
      block(belief.D, {j, n_}, {j, std::min(j + tiles::packs_per_tile, K_)}, DP, true, tables.P, channels);
    block(belief.D, rest, rest, DP, true, tables.P, all);
  }

  MACROIR_INLINE void predict_rev(const Belief<S>& before, const Tables<S>& tables,
                                  const Transposes<S>& transposes, Lanes N, const Options& options,
                                  const Forecast<S>& forecast, const Forecast<S>& forecast_bar,
                                  Belief<S>& bar, Tables<S>& tables_bar, Lanes& N_bar,
                                  Scratch<S>& scratch) const {
    const Range channels{0, K_}, rest{K_, n_}, all{0, n_};
    const auto [unit_mean_bar, unit_variance_bar] =
        complete_rev(forecast, forecast_bar, tables, N, tables_bar, N_bar);
    Matrix& DP_bar = scratch.matrix;
    block(DP_bar, channels, all, tables.P, false, bar.D, all, outer(tables.gamma, forecast_bar.g));
    block(DP_bar, rest, all, tables.P, false, bar.D, rest, outer(tables.gamma, forecast_bar.g));

    Vector& through_gamma = scratch.a;
    transposed_product(through_gamma, transposes.P, forecast_bar.g);
    through_gamma += 2 * unit_variance_bar * tables.gamma;
    const auto from_v = outer(through_gamma, tables.gamma);
    for (int j = 0, end; j < K_; j = end) {
      end = std::min(j + tiles::packs_per_tile, K_);
      block(bar.D, {0, end}, {j, end}, DP_bar, false, transposes.P, all, from_v);
    }
    block(bar.D, all, rest, DP_bar, false, transposes.P, rest, from_v);
    for (int i = 1; i < n_; ++i)
      for (int j = 0; j < i; ++j) bar.D(i, j) = bar.D(j, i);

    const auto from_mu = outer(before.mu, forecast_bar.mu);
    block<Write::add>(tables_bar.P, channels, all, before.D, false, DP_bar, all, from_mu);
    if (has_noise_terms_) block<Write::add>(tables_bar.P, rest, rest, before.D, false, DP_bar, all, from_mu);
    const Vector& m = before.m(options);
    scratch.b = unit_variance_bar * tables.h;
    combine_rows_rev(m.data(), tables.G, forecast_bar.g.data(), scratch.b.data(), tables_bar.G, K_);
    predict_vectors_rev(before, tables, transposes, options, forecast_bar, unit_mean_bar, unit_variance_bar,
                        bar, tables_bar, scratch);
  }

 private:
  int width() const { return S::fixed ? S::width : n_; }

  // These rows and columns of A B + plus, or of AᵀB + plus, summed over the range `inner` alone.
  template <Write write = Write::assign>
  MACROIR_INLINE void block(Matrix& out, Range rows, Range columns, const Matrix& A, bool transposed,
                            const Matrix& B, Range inner, tiles::Outer<Lanes> plus = {}) const {
    const int n = width(), row_step = transposed ? 1 : n, depth_step = transposed ? n : 1;
    const tiles::Operands<Lanes> operands{out.data(),
                                          A.data() + inner.first * depth_step,
                                          B.data() + inner.first * n,
                                          row_step,
                                          depth_step,
                                          inner.end - inner.first,
                                          n,
                                          plus};
    tiles::dynamic<write, P>(operands, rows.first, rows.end, columns.first, columns.end);
  }

  int K_, n_;
  bool has_noise_terms_;
};

}  // namespace macroir
