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
  Scalar rescale = 1.0;     // what μ⁺ was multiplied by, to add up to one
};

inline bool is_rejected(const Verdict<double>& verdict, const Options& options) {
  return options.method == Method::trust && verdict.alpha == 0;
}

inline double inflation(const Verdict<double>& verdict) {
  return verdict.confidence > 0 ? 1 / verdict.confidence : 1;
}

// The arguments of every rule.
template <class S>
struct Move {
  int states;
  const typename S::Vector& prior;  // μ⁻
  const typename S::Vector& step;   // Δ
  typename S::Vector& scratch;
};

template <class S>
struct MoveBar {
  typename S::Vector& prior;
  typename S::Vector& step;
};

// A state that would lose over three quarters of its occupancy follows a hyperbola instead.
struct Clamp {
  template <class S>
  MACROIR_INLINE static bool any_bends(const Move<S>& move) {
    move.scratch = move.step + typename S::Scalar(0.75) * move.prior;
    return any_negative(move.scratch);
  }

  template <class S>
  MACROIR_INLINE static Verdict<typename S::Scalar> apply(const Move<S>& move, const Options&,
                                                          typename S::Vector& mu) {
    using Scalar = typename S::Scalar;
    Verdict<Scalar> verdict;
    mu = move.prior + move.step;
    if (any_bends(move)) {
      for (int j = 0; j < move.states; ++j) {
        const Scalar p = move.prior[j], step = move.step[j];
        const auto bends = step < Scalar(-0.75) * p;
        if (!any(bends)) continue;
        mu[j] = select(bends, p * (p / (Scalar(-16.0) * step - Scalar(8.0) * p)), mu[j]);
        if constexpr (!S::lanes) verdict.alpha = std::min(verdict.alpha, (mu[j] - p) / step);
      }
    }
    // The sum is nearly always one to round-off. Skipping the division then lets the next step start sooner.
    const Scalar total = mu.sum(), excess = total - Scalar(1.0);
    const auto strays = Scalar(1e-28) < excess * excess;
    if (any(strays)) {
      verdict.rescale = select(strays, Scalar(1.0) / total, Scalar(1.0));
      mu *= verdict.rescale;
    }
    return verdict;
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options&, const Verdict<double>& verdict,
                                       const typename S::Vector& mu, const typename S::Vector& mu_bar, double,
                                       MoveBar<S> bar) {
    bar.step = mu_bar;
    if (verdict.rescale != 1) bar.step = (mu_bar.array() - dot(mu_bar, mu)) * verdict.rescale;
    bar.prior += bar.step;
    if (!any_bends(move)) return;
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
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options& options,
                                       const Verdict<double>& verdict, const typename S::Vector&,
                                       const typename S::Vector& mu_bar, double share_bar, MoveBar<S> bar) {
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
  MACROIR_INLINE static Verdict<typename S::Scalar> apply(const Move<S>& move, const Options&,
                                                          typename S::Vector& mu) {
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

// The rule that the options name.
struct Rule {
  template <class S>
  MACROIR_INLINE static auto apply(const Move<S>& move, const Options& options, typename S::Vector& mu) {
    if (options.method == Method::clamp) return Clamp::apply(move, options, mu);
    if (options.method == Method::trust) return Trust::apply(move, options, mu);
    if (options.method == Method::covariance) return Constant<1>::apply(move, options, mu);
    auto verdict = Constant<0>::apply(move, options, mu);
    if (options.method == Method::logit)
      verdict.alpha = 1.0;  // its own update follows, and is never cut short
    return verdict;
  }

  template <class S, class... Rest>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options& options, const Rest&... rest) {
    if (options.method == Method::clamp) return Clamp::apply_rev(move, options, rest...);
    if (options.method == Method::trust) return Trust::apply_rev(move, options, rest...);
    if (options.method == Method::covariance) return Constant<1>::apply_rev(move, options, rest...);
    return Constant<0>::apply_rev(move, options, rest...);
  }
};

}  // namespace macroir
