// What one channel adds to the states of the instrument over an interval, in the form that Instrument reads.
#pragma once

#include <memory>

#include "macroir/simd/padded.hpp"
#include "macroir/tables/cache.hpp"
#include "macroir/tables/channel_spans.hpp"
#include "macroir/tables/interpolated.hpp"

namespace macroir {

// The channel drives n states: those of the low-pass filter, and then the sum of the samples. Without a
// filter, n = 1 and that state is the integral of the current. Let Z be what one channel adds to them over
// the span:
//
//     γ̄[i,a] = E[Z_a | i]      G[a,i,j] = E[Z_a 1(end in j) | i]      h[i,a,b] = E[Z_a Z_b | i]
//
// F is how the n states move by themselves, and d is what the baseline adds to them. The same type holds
// adjoints.
struct ChannelSpan {
  //     [ P  γ̄  ]   K rows
  // T = [ 0  Fᵀ ]   n rows
  //     [ 0  dᵀ ]   one row
  PaddedMatrix T;
  // Row aK + i is [ G[a,i,·]  u[a,i,·] ], where h[i,a,b] = u[a,i,b] + u[b,i,a]. Holding u in place of h saves
  // each join a transposition. For Moments::mean there are no rows.
  PaddedMatrix R;
  double duration = 0;

  ChannelSpan(int K, int n, Moments moments)
      : T(padded_matrix(K + n + 1, K + n)), R(padded_matrix(moments == Moments::mean ? 0 : n * K, K + n)) {}
  void set_zero() {
    T.setZero();
    R.setZero();
  }
  template <class F, class... Spans>
  static void for_arrays(const F& f, Spans&... spans) {
    f(spans.T...);
    f(spans.R...);
  }
};

// A Cache whose kind of span is hidden.
class ChannelMoments {
 public:
  virtual ~ChannelMoments() = default;
  virtual void build(const Recipe&, Interrupt&) = 0;
  virtual const ChannelSpan& span(int slot) = 0;  // valid until the next call

  virtual void zero_adjoints(const Recipe&) = 0;
  virtual void add_adjoint(int slot, const ChannelSpan& bar) = 0;
  virtual void build_rev(const Recipe&, Interrupt&) = 0;
  virtual void finish_rev(Interrupt&) = 0;
};

template <class Spans>
class CachedMoments : public ChannelMoments {
 public:
  template <class... Arguments>
  explicit CachedMoments(const Plan& plan, Arguments&&... arguments)
      : cache_(plan.slots, plan, std::forward<Arguments>(arguments)...) {}

  void build(const Recipe& recipe, Interrupt& interrupt) final { cache_.build(recipe, interrupt); }
  void zero_adjoints(const Recipe& recipe) final { cache_.zero_adjoints(recipe); }
  void build_rev(const Recipe& recipe, Interrupt& interrupt) final { cache_.build_rev(recipe, interrupt); }
  void finish_rev(Interrupt& interrupt) final { cache_.spans().finish_rev(interrupt); }

 protected:
  Cache<Interpolated<Spans>> cache_;
};

// Without a low-pass filter, the moments are those of the plain integral, for which there is faster code.
template <class S>
class IntegralMoments final : public CachedMoments<ChannelSpans<S>> {
 public:
  IntegralMoments(const Plan& plan, Kinetics& kinetics, Moments moments)
      : CachedMoments<ChannelSpans<S>>(plan, kinetics, moments),
        K_(kinetics.scheme().states()),
        gating_(moments == Moments::open_noise ? 0 : 1),
        span_(K_, 1, moments) {}

  const ChannelSpan& span(int slot) override {
    const Tables<S>& from = this->cache_.tables()[slot];
    for (int i = 0; i < K_; ++i) {
      std::copy_n(&from.P(i, 0), K_, &span_.T(i, 0));
      span_.T(i, K_) = from.gamma[i];
    }
    span_.T(K_ + 1, K_) = from.baseline;
    for (int i = 0; i < span_.R.rows(); ++i) {
      for (int j = 0; j < K_; ++j) span_.R(i, j) = gating_ * from.G(i, j);
      span_.R(i, K_) = (gating_ * from.h[i] + from.open[i]) / 2;
    }
    return span_;
  }

  void add_adjoint(int slot, const ChannelSpan& bar) override {
    Tables<S>& to = this->cache_.adjoints()[slot];
    for (int i = 0; i < K_; ++i) {
      for (int j = 0; j < K_; ++j) to.P(i, j) += bar.T(i, j);
      to.gamma[i] += bar.T(i, K_);
    }
    to.baseline += bar.T(K_ + 1, K_);
    for (int i = 0; i < bar.R.rows(); ++i) {
      for (int j = 0; j < K_; ++j) to.G(i, j) += bar.R(i, j);
      to.h[i] += bar.R(i, K_) / 2;
      to.open[i] += bar.R(i, K_) / 2;
    }
  }

 private:
  int K_;
  double gating_;  // zero where only the open-channel noise is wanted
  ChannelSpan span_;
};

// Compiled in src/fixed.cpp, beside the other code for K states.
template <int K>
std::unique_ptr<ChannelMoments> make_fixed_integral_moments(const Plan&, Kinetics&, Moments);

}  // namespace macroir
