// The update rules. The Kalman update μ⁺ = μ⁻ + Δ can make an occupancy negative, and each rule deals with
// that in its own way. docs/methods.md gives their equations.
//
// A rule has two functions. apply() sets μ⁺ from μ⁻ and Δ, and returns the Damping that it used. apply_rev()
// takes the adjoints of μ⁺ and of the damping's share, adds to the adjoint of μ⁻, and sets the adjoint of Δ.
// A new rule is a struct like Clamp, with a line in each function of Rule and a name in options.hpp.
#pragma once

#include "macroir/filter/options.hpp"
#include "macroir/simd/kernels.hpp"

namespace macroir {

// How far a rule held back from the full Kalman update.
template <class Scalar>
struct Damping {
  Scalar alpha = 1.0;       // the smallest fraction of its step that any state took
  Scalar share = 1.0;       // the fraction of N ggᵀ/v that is subtracted from Σ
  Scalar confidence = 1.0;  // ℓ uses v / confidence; zero leaves the interval unscored
  Scalar rescale = 1.0;     // what μ⁺ was multiplied by, to add up to one
};

inline bool is_rejected(const Damping<double>& damping, const Options& options) {
  return options.method == Method::trust && damping.alpha == 0;
}

inline double inflation(const Damping<double>& damping) {
  return damping.confidence > 0 ? 1 / damping.confidence : 1;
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

// Each state takes its whole step, unless it would lose over three quarters of its occupancy. Then
// μ⁺ = (μ⁻)² / (16 (−Δ − μ⁻/2)), which is positive and meets the whole step with the same slope.
struct Clamp {
  template <class S>
  MACROIR_INLINE static bool any_clamped(const Move<S>& move) {
    move.scratch = move.step + typename S::Scalar(0.75) * move.prior;
    return any_negative(move.scratch);
  }

  template <class S>
  MACROIR_INLINE static Damping<typename S::Scalar> apply(const Move<S>& move, const Options&,
                                                          typename S::Vector& mu) {
    using Scalar = typename S::Scalar;
    Damping<Scalar> damping;
    mu = move.prior + move.step;
    if (any_clamped(move)) {
      for (int j = 0; j < move.states; ++j) {
        const Scalar p = move.prior[j], step = move.step[j];
        const auto clamped = step < Scalar(-0.75) * p;
        if (!any(clamped)) continue;
        mu[j] = select(clamped, p * (p / (Scalar(-16.0) * step - Scalar(8.0) * p)), mu[j]);
        const Scalar taken = select(clamped, (mu[j] - p) / step, Scalar(1.0));
        damping.alpha = select(taken < damping.alpha, taken, damping.alpha);
      }
    }
    // The sum is nearly always one to round-off. Skipping the division then lets the next step start sooner.
    const Scalar total = mu.sum(), excess = total - Scalar(1.0);
    const auto strays = Scalar(1e-28) < excess * excess;
    if (any(strays)) {
      damping.rescale = select(strays, Scalar(1.0) / total, Scalar(1.0));
      mu *= damping.rescale;
    }
    return damping;
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options&,
                                       const Damping<typename S::Scalar>& damping,
                                       const typename S::Vector& mu, const typename S::Vector& mu_bar,
                                       typename S::Scalar, MoveBar<S> bar) {
    using Scalar = typename S::Scalar;
    bar.step = mu_bar;
    const Scalar excess = damping.rescale - Scalar(1.0);
    if (const auto rescaled = Scalar(0.0) < excess * excess; any(rescaled))
      bar.step = (mu_bar.array() - select(rescaled, dot(mu_bar, mu), Scalar(0.0))) * damping.rescale;
    bar.prior += bar.step;
    if (!any_clamped(move)) return;
    for (int j = 0; j < move.states; ++j) {
      const Scalar p = move.prior[j], step = move.step[j];
      const auto clamped = step < -0.75 * p;
      if (!any(clamped)) continue;
      const Scalar r = select(clamped, p / (-16 * step - 8 * p), Scalar(0.25));  // a quarter changes nothing
      bar.prior[j] += bar.step[j] * (2 * r + 8 * r * r - 1);
      bar.step[j] *= 16 * r * r;
    }
  }
};

// The trust region: μ⁺ = μ⁻ + αΔ, with the largest α up to 1 that takes no state past p_min or
// 1 − (K − 1) p_min. An α below α_min becomes 0, which rejects the observation.
struct Trust {
  // The fraction of its step that state j can take before it reaches a bound.
  template <class S>
  MACROIR_INLINE static typename S::Scalar room(const Move<S>& move, const Options& options, int j) {
    using Scalar = typename S::Scalar;
    const Scalar p = move.prior[j], step = move.step[j], zero = 0.0, one = 1.0;
    const Scalar low = options.p_min, high = 1 - (move.states - 1) * options.p_min;
    const Scalar fraction = (select(step < zero, low, high) - p) / step;
    return select(step < zero, fraction, select(zero < step, fraction, one));
  }

  template <class S>
  MACROIR_INLINE static Damping<typename S::Scalar> apply(const Move<S>& move, const Options& options,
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
                                       const Damping<typename S::Scalar>& damping, const typename S::Vector&,
                                       const typename S::Vector& mu_bar, typename S::Scalar share_bar,
                                       MoveBar<S> bar) {
    bar.prior += mu_bar;
    bar.step = damping.alpha * mu_bar;
    // Only the first of the states that set α takes its adjoint.
    using Scalar = typename S::Scalar;
    const Scalar zero = 0.0, alpha = damping.alpha;
    Scalar left = select(zero < alpha * (1 - alpha), share_bar + dot(mu_bar, move.step), zero);
    for (int j = 0; j < move.states && any(zero < alpha * (1 - alpha)); ++j) {
      const auto has_room = alpha < room(move, options, j);
      const Scalar limit_bar = select(has_room, zero, select(zero < left * left, left / move.step[j], zero));
      left = select(has_room, left, zero);
      bar.prior[j] -= limit_bar;
      bar.step[j] -= limit_bar * alpha;
    }
  }
};

// The whole step (α = 1), for Method::covariance, or none of it (α = 0), for Method::independent.
template <int Alpha>
struct Constant {
  template <class S>
  MACROIR_INLINE static Damping<typename S::Scalar> apply(const Move<S>& move, const Options&,
                                                          typename S::Vector& mu) {
    mu = move.prior;
    if constexpr (Alpha == 1) mu += move.step;
    return {double(Alpha), double(Alpha)};
  }

  template <class S>
  MACROIR_INLINE static void apply_rev(const Move<S>&, const Options&, const Damping<typename S::Scalar>&,
                                       const typename S::Vector&, const typename S::Vector& mu_bar,
                                       typename S::Scalar, MoveBar<S> bar) {
    bar.prior += mu_bar;
    bar.step = typename S::Scalar(Alpha) * mu_bar;
  }
};

// Dispatches to the rule that the options name, for a state vector that holds only occupancies.
struct Rule {
  // Zeroes the entries of a state vector that are not occupancies. Here there are none.
  template <class Vector>
  MACROIR_INLINE static void keep_occupancies(Vector&) {}

  template <class S>
  MACROIR_INLINE static auto apply(const Move<S>& move, const Options& options, typename S::Vector& mu) {
    if (options.method == Method::clamp) return Clamp::apply(move, options, mu);
    if (options.method == Method::trust) return Trust::apply(move, options, mu);
    if (options.method == Method::covariance || options.method == Method::mean)
      return Constant<1>::apply(move, options, mu);
    auto damping = Constant<0>::apply(move, options, mu);
    if (options.method == Method::logit)
      damping.alpha = 1.0;  // its own update follows, and is never cut short
    return damping;
  }

  template <class S, class... Rest>
  MACROIR_INLINE static void apply_rev(const Move<S>& move, const Options& options, const Rest&... rest) {
    if (options.method == Method::clamp) return Clamp::apply_rev(move, options, rest...);
    if (options.method == Method::trust) return Trust::apply_rev(move, options, rest...);
    if (options.method == Method::covariance || options.method == Method::mean)
      return Constant<1>::apply_rev(move, options, rest...);
    return Constant<0>::apply_rev(move, options, rest...);
  }
};

}  // namespace macroir
