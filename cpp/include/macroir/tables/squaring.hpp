// The tables of a span of any length at one stimulus level, by scaling and squaring.
//
// Let τ be a power of two that is short enough for the series. Power k is the span of length 2ᵏτ, which is
// power k − 1 joined to itself. Any length is a remainder below τ plus one power for each of its binary
// digits, so all the spans at one level share the squarings.
#pragma once

#include <cmath>
#include <vector>

#include "macroir/runtime/failure.hpp"
#include "macroir/tables/series.hpp"

namespace macroir {

template <class S>
class Squaring {
 public:
  static constexpr int most_powers = 128;  // bounds the time and memory that absurd rates can take

  Squaring(int K, Moments moments)
      : K_(K), moments_(moments), series_(K, moments), carry_{Tables<S>(K), Tables<S>(K)} {
    digits_.reserve(most_powers);
  }

  // `index` is only for naming the level in a Failure.
  void set_level(const Level<S>& level, int index = -1) {
    series_.set_level(level);
    level_ = index;
    built_ = seeded_ = 0;
  }

  // Writes the tables of a span of length t, except for out.baseline.
  void span(double t, Tables<S>& out, Interrupt& interrupt) {
    const double remainder = split(t, interrupt);
    if (digits_.empty()) return series_.span(t, true, out, interrupt);
    join_digits(remainder, interrupt);
    join(partial_[digits_.size() - 1], powers_[digits_.back()], out);
    out.duration = t;
  }

  void span_rev(double t, const Tables<S>& seed, Interrupt& interrupt) {
    const double remainder = split(t, interrupt);
    const Tables<S>* bar = &seed;
    if (!digits_.empty()) {
      join_digits(remainder, interrupt);
      while (int(bars_.size()) < built_) {
        bars_.emplace_back(K_);
        transposes_.emplace_back(K_);
      }
      for (; seeded_ < built_; ++seeded_) {
        bars_[seeded_].set_zero();
        transposes_[seeded_].of(powers_[seeded_]);
      }
    }
    for (int d = int(digits_.size()) - 1; d >= 0; --d) {
      const int k = digits_[d];
      Tables<S>& below = carry_[d % 2];
      join_rev<Write::assign>(partial_[d], powers_[k], transposes_[k], *bar, below, bars_[k]);
      bar = &below;
      interrupt.tick(2 * join_work());
    }
    series_.span_rev(remainder, digits_.empty(), *bar, interrupt);
  }

  // Writes the level's adjoint, from all the calls of span_rev since set_level.
  void set_level_rev(Level<S>& bar, Interrupt& interrupt) {
    for (int k = seeded_ - 1; k > 0; --k) {
      normalise_rows_rev(powers_[k].P, bars_[k].P);
      join_rev(powers_[k - 1], powers_[k - 1], transposes_[k - 1], bars_[k], bars_[k - 1], bars_[k - 1]);
      interrupt.tick(2 * join_work());
    }
    if (seeded_) series_.span_rev(powers_[0].duration, true, bars_[0], interrupt);
    series_.set_level_rev(bar, interrupt);
  }

 private:
  double join_work() const { return 3.0 * K_ * K_ * K_; }

  // Lists the binary digits of t/τ in digits_, highest first, builds their powers, and returns the remainder.
  double split(double t, Interrupt& interrupt) {
    digits_.clear();
    const double jumps = series_.rate() * t;
    if (jumps <= 1) return t;
    if (!(jumps < std::ldexp(1.0, most_powers - 1))) throw Failure(Cause::too_fast, jumps, level_);
    const int lowest = -1 - std::ilogb(series_.rate());
    const int top = std::ilogb(t) - lowest;
    while (int(powers_.size()) <= top) powers_.emplace_back(K_, moments_);
    for (; built_ <= top; ++built_) {
      if (built_ == 0) {
        series_.span(std::ldexp(1.0, lowest), true, powers_[0], interrupt);
      } else {
        join(powers_[built_ - 1], powers_[built_ - 1], powers_[built_]);
        normalise_rows(powers_[built_].P);
        interrupt.tick(join_work());
      }
    }
    for (int k = top; k >= 0; --k) {
      if (t < powers_[k].duration) continue;
      t -= powers_[k].duration;
      digits_.push_back(k);
    }
    return t;
  }

  // partial_[d] is the remainder joined with the powers of the first d digits.
  void join_digits(double remainder, Interrupt& interrupt) {
    while (partial_.size() < digits_.size()) partial_.emplace_back(K_, moments_);
    series_.span(remainder, false, partial_[0], interrupt);
    for (std::size_t d = 1; d < digits_.size(); ++d) {
      join(partial_[d - 1], powers_[digits_[d - 1]], partial_[d]);
      interrupt.tick(join_work());
    }
  }

  int K_;
  Moments moments_;
  Series<S> series_;
  Tables<S> carry_[2];
  std::vector<Tables<S>> powers_, bars_, partial_;
  std::vector<Transposes<S>> transposes_;  // of the powers
  std::vector<int> digits_;
  int level_ = -1, built_ = 0, seeded_ = 0;
};

}  // namespace macroir
