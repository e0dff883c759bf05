// The update rules: how much of the Kalman step Δ the occupancy takes.
//
// apply() sets μ⁺ from μ⁻ and Δ. apply_rev() takes the adjoints of μ⁺ and of the verdict's share, adds to
// that of μ⁻, and sets that of Δ.
#pragma once

#include "kernels.hpp"
#include "options.hpp"

namespace macroir {

template <class Scalar>
struct Verdict {
  Scalar alpha = 1.0;       // the smallest α of any state
  Scalar share = 1.0;       // of Σ's downdate
  Scalar confidence = 1.0;  // ℓ uses v / confidence; zero leaves the interval unscored
  Scalar total = 1.0;       // what μ⁺ was divided by
};

// The arguments of every rule.
template <class S>
struct Move {
  int states;
  const typename S::Vector& prior;  // μ⁻
  const typename S::Vector& step;   // Δ
};

template <class S>
struct MoveBar {
  typename S::Vector& prior;
  typename S::Vector& step;
};

// A state that would lose over three quarters of its occupancy follows a hyperbola instead.
struct Clamp {
  template <class S>
  MACROIR_INLINE static Verdict<typename S::Scalar> apply(const Move<S>& move, const Options&, typename S::Vector& mu) {
    using Scalar = typename S::Scalar;
    Verdict<Scalar> verdict;
    mu = move.prior + move.step;
    if (any_negative(move.step + Scalar(0.75) * move.prior)) {
      for (int j = 0; j < move.states; ++j) {
        const Scalar p = move.prior[j], step = move.step[j];
        const auto bends = step < Scalar(-0.75) * p;
        if (!any(bends)) continue;
        mu[j] = select(bends, p * (p / (Scalar(-16.0) * step - Scalar(8.0) * p)), mu[j]);
        if constexpr (!S::lanes) verdict.alpha = std::min(verdict.alpha, (mu[j] - p) / step);
      }
    }
    verdict.total = mu.sum();
    mu *= Scalar(1.0) / verdict.total;
    return verdict;
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options&, const Verdict<double>& verdict,
                                       const typename S::Vector& mu, const typename S::Vector& mu_bar, double,
                                       MoveBar<S> bar) {
    // The padding of this adjoint is not zero, and only ever meets the zeros of Δ, g and Pᵀ.
    bar.step = (mu_bar.array() - dot(mu_bar, mu)) * (1 / verdict.total);
    bar.prior += bar.step;
    if (!any_negative(move.step + 0.75 * move.prior)) return;
    for (int j = 0; j < move.states; ++j) {
      const double p = move.prior[j], step = move.step[j];
      if (!(step < -0.75 * p)) continue;
      const double r = p / (-16 * step - 8 * p);
      bar.prior[j] += bar.step[j] * (2 * r + 8 * r * r - 1);
      bar.step[j] *= 16 * r * r;
    }
  }
};

// One α for all states: the largest that takes none past p_min or 1 − (K − 1) p_min.
struct Trust {
  // How much of its step state j can take.
  template <class S>
  MACROIR_INLINE static typename S::Scalar room(const Move<S>& move, const Options& options, int j) {
    using Scalar = typename S::Scalar;
    const Scalar p = move.prior[j], step = move.step[j], zero = 0.0, one = 1.0;
    const Scalar low = options.p_min, high = 1 - (move.states - 1) * options.p_min;
    const Scalar fraction = (select(step < zero, low, high) - p) / step;
    return select(step < zero, fraction, select(zero < step, fraction, one));
  }

  template <class S>
  MACROIR_INLINE static Verdict<typename S::Scalar> apply(const Move<S>& move, const Options& options,
                                                          typename S::Vector& mu) {
    using Scalar = typename S::Scalar;
    Scalar alpha = 1.0;
    for (int j = 0; j < move.states; ++j) {
      const Scalar limit = room(move, options, j);
      alpha = select(limit < alpha, limit, alpha);
    }
    const auto rejected = alpha < Scalar(std::max(options.alpha_min, 1e-300));
    alpha = select(rejected, Scalar(0.0), alpha);
    mu = move.prior + alpha * move.step;
    return {alpha, alpha, select(rejected, Scalar(options.score_rejected ? 1.0 : 0.0), alpha)};
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options& options, const Verdict<double>& verdict,
                                       const typename S::Vector&, const typename S::Vector& mu_bar,
                                       double share_bar, MoveBar<S> bar) {
    bar.prior += mu_bar;
    bar.step = verdict.alpha * mu_bar;
    if (verdict.alpha == 0 || verdict.alpha == 1) return;
    int tightest = 0;
    for (int j = 1; j < move.states; ++j)
      if (room(move, options, j) < room(move, options, tightest)) tightest = j;
    const double limit_bar = (share_bar + dot(mu_bar, move.step)) / move.step[tightest];
    bar.prior[tightest] -= limit_bar;
    bar.step[tightest] -= limit_bar * verdict.alpha;
  }
};

// The whole step (α = 1) or none of it (α = 0).
template <int Alpha>
struct Constant {
  template <class S>
  MACROIR_INLINE static Verdict<typename S::Scalar> apply(const Move<S>& move, const Options&, typename S::Vector& mu) {
    mu = move.prior;
    if constexpr (Alpha == 1) mu += move.step;
    return {double(Alpha), double(Alpha)};
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>&, const Options&, const Verdict<double>&,
                                       const typename S::Vector&, const typename S::Vector& mu_bar, double,
                                       MoveBar<S> bar) {
    bar.prior += mu_bar;
    bar.step = double(Alpha) * mu_bar;
  }
};

// Calls f with the method's rule.
template <class F>
MACROIR_INLINE auto with_rule(Method method, const F& f) {
  if (method == Method::clamp) return f(Clamp{});
  if (method == Method::trust) return f(Trust{});
  if (method == Method::covariance) return f(Constant<1>{});
  return f(Constant<0>{});
}

}  // namespace macroir
