// The tables of a short span, by uniformisation (Jensen 1953).
//
// A Markov chain with rates Q behaves like one that jumps by the matrix B = I + Q/λ at the events of a
// Poisson process of rate λ. Each table is therefore a series, whose term n sums over the paths of n jumps
// and is weighted by a Poisson probability. Only the weights depend on the span's length, so all the spans at
// one level share the terms.
//
// B has no negative entry, so nothing cancels. Small probabilities keep their relative accuracy, impossible
// transitions get exact zeros, and complex or repeated eigenvalues need no special care.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "macroir/runtime/interrupt.hpp"
#include "macroir/tables/tables.hpp"

namespace macroir {

// The scheme's quantities at one stimulus level. The same type holds their adjoints.
template <class S>
struct Level {
  typename S::Matrix rates;  // Q with a zero diagonal
  typename S::Vector currents, open_noise;

  explicit Level(int K) : rates(S::matrix(K)), currents(S::vector(K)), open_noise(currents) {}
};

template <class S>
class Series {
 public:
  Series(int K, Moments moments)
      : K_(K),
        moments_(moments),
        B_(S::matrix(K)),
        Bt_(B_),
        B_bar_(B_),
        currents_(S::vector(K)),
        open_noise_(currents_) {}

  // The rate λ. Spans may be up to 1/λ long.
  double rate() const { return rate_; }

  void set_level(const Level<S>& level) {
    currents_ = level.currents;
    open_noise_ = level.open_noise;
    rate_ = 1e-30;  // any positive rate will do if the scheme has no transitions
    for (int i = 0; i < K_; ++i) rate_ = std::max(rate_, level.rates.row(i).sum());
    B_ = level.rates * (1 / rate_);
    for (int i = 0; i < K_; ++i) B_(i, i) = std::max(0.0, 1 - B_.row(i).sum());
    transpose(Bt_, B_);
    built_ = seeded_ = 0;
  }

  // Writes the tables of a span of length t. A `whole` span, which will not be joined to a longer one, gets
  // several terms however short it is, so that states a few jumps away have a probability above zero.
  void span(double t, bool whole, Tables<S>& out, Interrupt& interrupt) {
    const int count = prepare(t, whole, interrupt);
    sum(out.P, count, &Tables<S>::P, weight_[0]);
    sum(out.gamma, count, &Tables<S>::gamma, weight_[1]);
    out.duration = t;
    if (mean_only()) return;
    sum(out.G, count, &Tables<S>::G, weight_[1]);
    sum(out.open, count, &Tables<S>::open, weight_[1]);
    sum(out.h, count, &Tables<S>::h, weight_[2]);
    if constexpr (!S::fixed) {
      if (with_H()) {
        sum(out.H, count, &Tables<S>::H, weight_[2]);
        for (int n = 0; n < count; ++n) out.H += weight_[1][n] * noise_terms_[n];
      }
    }
  }

  void span_rev(double t, bool whole, const Tables<S>& bar, Interrupt& interrupt) {
    const int count = prepare(t, whole, interrupt);
    while (int(bars_.size()) < count) bars_.emplace_back(K_);
    for (int n = 0; n < count; ++n) {
      // A term that is new at this level is overwritten, which is much faster than zeroing it first.
      const auto add = [is_new = n >= seeded_](auto& sum, double weight, const auto& seed) {
        if (is_new)
          sum = weight * seed;
        else
          sum += weight * seed;
      };
      add(bars_[n].P, weight_[0][n], bar.P);
      add(bars_[n].gamma, weight_[1][n], bar.gamma);
      if (mean_only()) continue;
      add(bars_[n].G, weight_[1][n], bar.G);
      add(bars_[n].open, weight_[1][n], bar.open);
      add(bars_[n].h, weight_[2][n], bar.h);
    }
    seeded_ = std::max(seeded_, count);
  }

  // Writes the level's adjoint, from all the calls of span_rev since set_level. The tables do not depend on
  // the choice of λ, so it is treated as a constant.
  void set_level_rev(Level<S>& bar, Interrupt& interrupt) {
    B_bar_.setZero();
    bar.currents.setZero();
    bar.open_noise.setZero();
    for (int n = seeded_ - 1; n >= 0; --n) {
      term_rev(n, bar);
      interrupt.tick(4.0 * K_ * K_ * K_);
    }
    for (int i = 0; i < K_; ++i) bar.rates.row(i) = (B_bar_.row(i).array() - B_bar_(i, i)) * (1 / rate_);
  }

 private:
  static constexpr int most_terms = 21;  // 1 / 20! is below the precision of a double

  bool mean_only() const { return moments_ == Moments::mean; }
  bool with_H() const { return moments_ == Moments::by_end_state; }

  // Sets the weights of the terms of P, of the first moments and of the second moments. Builds any terms that
  // are still missing, and returns how many are needed.
  int prepare(double t, bool whole, Interrupt& interrupt) {
    static constexpr auto inverse = [] {
      std::array<double, most_terms + 2> table{};
      for (int n = 1; n < most_terms + 2; ++n) table[n] = 1.0 / n;
      return table;
    }();
    const double x = rate_ * t;
    const int least = !whole ? 0 : with_H() ? K_ : std::min(K_, 8);
    int count = 0;
    double total = 0;
    for (double w = 1; count < most_terms && (count <= least || w > 1e-17 * x); w *= x * inverse[++count])
      total += weight_[0][count] = w;
    const double scale = 1 / total;
    for (int n = 0; n < count; ++n) {
      weight_[0][n] *= scale;
      weight_[1][n] = weight_[0][n] * t * inverse[n + 1];
      weight_[2][n] = weight_[1][n] * 2 * t * inverse[n + 2];
    }
    while (int(terms_.size()) < count) terms_.emplace_back(K_, moments_);
    for (; built_ < count; ++built_) {
      term(built_);
      interrupt.tick(2.0 * K_ * K_ * K_);
    }
    return count;
  }

  // The weighted sum of one table's terms. It adds the smallest terms first, for accuracy, and takes a few
  // packets at a time, so that the sums stay in registers.
  template <class Array, class Member>
  MACROIR_INLINE void sum(Array& out, int count, Member member, const double* weight) const {
    using P = RowPacket<typename S::Matrix>;
    const auto chunk = [&](auto packs, Eigen::Index at) {
      constexpr int Packs = packs();
      typename P::Type total[Packs];
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) total[j] = P::broadcast(0.0);
      for (int n = count - 1; n >= 0; --n) {
        const double* term = (terms_[n].*member).data() + at;
        MACROIR_UNROLL for (int j = 0; j < Packs; ++j) {
          total[j] = pmadd(P::broadcast(weight[n]), P::load(term + j * P::size), total[j]);
        }
      }
      MACROIR_UNROLL for (int j = 0; j < Packs; ++j) P::store(out.data() + at + j * P::size, total[j]);
    };
    constexpr int wide =
        S::fixed && Array::SizeAtCompileTime <= 14 * P::size ? Array::SizeAtCompileTime / P::size : 8;
    Eigen::Index at = 0;
    for (; at + wide * P::size <= out.size(); at += wide * P::size)
      chunk(std::integral_constant<int, wide>{}, at);
    for (; at < out.size(); at += P::size) chunk(std::integral_constant<int, 1>{}, at);
  }

  // out = before · B + source · diag(d). A null `before` counts as zero.
  template <class Matrix, class Vector>
  MACROIR_INLINE void advance(Matrix& out, const Matrix* before, const Matrix& source,
                              const Vector& d) const {
    scale_columns(out, source, d);
    if (before) product<Write::add>(out, *before, B_);
  }

  // With Γ = diag γ: P_n = Bⁿ, G_n sums BᵃΓBᵇ over a + b = n, and H_n sums BᵃΓBᵇΓBᶜ likewise.
  void term(int n) {
    Tables<S>& x = terms_[n];
    const Tables<S>* before = n ? &terms_[n - 1] : nullptr;
    x.gamma = currents_;
    if (before) {
      product(x.P, before->P, B_);
      transposed_product<Write::add>(x.gamma, Bt_, before->gamma);
    } else {
      x.P.setZero();
      for (int i = 0; i < K_; ++i) x.P(i, i) = 1;
    }
    if (mean_only()) return;
    x.open = open_noise_;
    if (before) transposed_product<Write::add>(x.open, Bt_, before->open);
    advance(x.G, before ? &before->G : nullptr, x.P, currents_);
    x.h = currents_.cwiseProduct(x.gamma);
    if (before) transposed_product<Write::add>(x.h, Bt_, before->h);
    if constexpr (!S::fixed) {
      if (with_H()) {
        if (int(noise_terms_.size()) == n) noise_terms_.push_back(S::matrix(K_));
        advance(x.H, before ? &before->H : nullptr, x.G, currents_);
        advance(noise_terms_[n], before ? &noise_terms_[n - 1] : nullptr, x.P, open_noise_);
      }
    }
  }

  void term_rev(int n, Level<S>& level_bar) {
    const Tables<S>& x = terms_[n];
    Tables<S>& bar = bars_[n];
    if (mean_only()) {
      level_bar.currents += bar.gamma;
    } else {
      bar.gamma += currents_.cwiseProduct(bar.h);
      level_bar.currents += x.gamma.cwiseProduct(bar.h) + bar.gamma;
      level_bar.open_noise += bar.open;
      add_column_dots(level_bar.currents, x.P, bar.G);
      scale_columns<Write::add>(bar.P, bar.G, currents_);
    }
    if (n == 0) return;
    const Tables<S>& before = terms_[n - 1];
    Tables<S>& before_bar = bars_[n - 1];
    product<Write::add>(before_bar.P, bar.P, Bt_);
    transposed_product<Write::add>(before_bar.gamma, B_, bar.gamma);
    transposed_product<Write::add>(B_bar_, before.P, bar.P, outer(bar.gamma, before.gamma));
    if (mean_only()) return;
    product<Write::add>(before_bar.G, bar.G, Bt_);
    transposed_product<Write::add>(before_bar.open, B_, bar.open);
    transposed_product<Write::add>(before_bar.h, B_, bar.h);
    transposed_product<Write::add>(B_bar_, before.G, bar.G, outer(bar.open, before.open));
    add_outer(B_bar_, bar.h, before.h);
  }

  int K_;
  Moments moments_;
  typename S::Matrix B_, Bt_, B_bar_;
  typename S::Vector currents_, open_noise_;
  double rate_ = 1;
  double weight_[3][most_terms] = {};
  std::vector<Tables<S>> terms_, bars_;
  std::vector<typename S::Matrix> noise_terms_;  // like G_n, with diag s for Γ
  int built_ = 0, seeded_ = 0;                   // how many of terms_ and of bars_ belong to this level
};

}  // namespace macroir
