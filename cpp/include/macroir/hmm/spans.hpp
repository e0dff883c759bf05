// What the channels do over a span of time: where they end, and what they add to the filter's states.
//
// With Z for that addition, an entry (start, end) of a span holds three moments, each only over the paths
// with that end: P = E[1], G = E[Z] and H = E[ZZᵀ]. Independent additions multiply their moments thus:
//
//     P = P₁P₂      G = G₁P₂ + P₁G₂      H = H₁P₂ + G₁G₂ᵀ + G₂G₁ᵀ + P₁H₂
//
// That one product gives the Taylor series, joins two spans, and adds a channel to a patch. Each operation
// records its reverse as it runs.
#pragma once

#include <array>
#include <deque>
#include <functional>

#include "macroir/hmm/patch.hpp"
#include "macroir/kinetics/kinetics.hpp"
#include "macroir/observation/taylor.hpp"

namespace macroir::hmm {

using Matrix = Eigen::MatrixXd;

struct Span {
  int starts, ends;
  Matrix value, bar;  // a column of moments for each entry
  int entry(int start, int end) const { return start * ends + end; }
};

// The system ż = Az + bu through which the current passes, whose output is z₀. b's only entry is its last.
struct Path {
  Matrix A;
  double gain, norm;
};

class Spans {
 public:
  Spans(Kinetics& kinetics, int size) : kinetics_(kinetics), scheme_(kinetics.scheme()), p_(size) {
    terms_.push_back({0, 0, 0});
    for (int c = 1; c < moments_size(p_); ++c) terms_.insert(terms_.end(), {{c, c, 0}, {c, 0, c}});
    for (int a = 0; a < p_; ++a)
      for (int b = a; b < p_; ++b)
        terms_.insert(terms_.end(), {{H(a, b), 1 + a, 1 + b}, {H(a, b), 1 + b, 1 + a}});
    for (int i = 0; i < scheme_.states(); ++i) links_.push_back({i, i});
    for (const Transition& t : scheme_.transitions) links_.push_back({t.from, t.to});
    std::sort(links_.begin(), links_.end());
    links_.erase(std::unique(links_.begin(), links_.end()), links_.end());
  }

  // The place of H[a, b] among the moments.
  int H(int a, int b) const { return 1 + p_ + packed(p_, a, b); }

  // Forgets every span and operation.
  void reset(bool gradient, Interrupt& interrupt) {
    gradient_ = gradient;
    interrupt_ = &interrupt;
    spans_.clear();
    reverses_.clear();
  }

  // Passes the adjoints of all spans back to the kinetics.
  void reverse() {
    for (auto step = reverses_.rbegin(); step != reverses_.rend(); ++step) (*step)();
  }

  // One channel's span of no length.
  Span& instant() { return plus_identity(zeros(scheme_.states(), scheme_.states(), moments_size(p_))); }

  // One channel's span at a level of the stimuli. F becomes exp(At).
  Span& piece(const Path& path, int level, double duration, Matrix& F) {
    kinetics_.set_level(level);
    std::vector<double> exits(scheme_.states());
    for (const Transition& t : scheme_.transitions) exits[t.from] += kinetics_[t.rate];
    const double fastest = *std::max_element(exits.begin(), exits.end());
    const int halvings = taylor::halvings(2 * (fastest + path.norm) * duration, 100, level);
    const double t = std::ldexp(duration, -halvings);

    // Horner's rule, for the span and for exp(At) − I.
    const Matrix I = Matrix::Identity(p_, p_), X = path.A * t,
                 drift = lifted(0, X, X, I) + lifted(0, 0 * I, I, X);
    Span &rates = generator(level, t, path.gain), *span = &instant();
    Matrix excess = Matrix::Zero(p_, p_);
    for (int k = taylor::last_term; k > 0; --k) {
      Span& next = mapped(drift / k, *span);
      add_product(next, *span, rates, 1.0 / k, [this](const auto& add) {
        const int K = scheme_.states();
        for (const auto& [via, to] : links_)
          for (int i = 0; i < K; ++i) add(i * K + to, i * K + via, via * K + to);
      });
      span = &plus_identity(next);
      excess = ((X + X.lazyProduct(excess)) / k).eval();
    }
    for (int k = 0; k < halvings; ++k) {
      span = &join(*span, *span, I + excess);
      excess = (2 * excess + excess.lazyProduct(excess)).eval();
    }
    F = I + excess;
    return *span;
  }

  // F is the second span's.
  Span& join(Span& first, Span& second, const Matrix& F) {
    const int K = scheme_.states();
    Span &moved = mapped(lifted(1, F, F, F), first), &out = zeros(K, K, moments_size(p_));
    add_product(out, moved, second, 1, [K](const auto& add) {
      for (int i = 0; i < K; ++i)
        for (int via = 0; via < K; ++via)
          for (int j = 0; j < K; ++j) add(i * K + j, i * K + via, via * K + j);
    });
    // Squaring would magnify the round-off in a row's sum, which is one and has no derivative.
    for (int i = 0; i < K; ++i) out.value.middleCols(i * K, K) /= out.value.row(0).segment(i * K, K).sum();
    return out;
  }

  // The span from each patch state to each way of `ends`, whose kind for each state is `kind`. It has only
  // the first so many moments.
  Span& of_patch(Span& channel, const Counts& starts, const Counts& ends, const std::vector<int>& kind,
                 int moments) {
    Span* rest = &plus_identity(zeros(1, 1, moments));
    for (int n = 0; n < int(starts.plus.size()); ++n) {
      Span& out = zeros(starts.size(n + 1), ends.size(n + 1), moments);
      add_product(out, channel, *rest, 1, [&starts, &ends, kind, n](const auto& add) {
        const int K = starts.kinds, before = ends.size(n), after = ends.size(n + 1);
        std::vector<bool> done(starts.size(n + 1));
        for (int link = 0; link < int(starts.plus[n].size()); ++link) {
          const int start = starts.plus[n][link];
          if (done[start]) continue;  // any one channel may be the one that is added
          done[start] = true;
          for (int end = 0; end < before; ++end)
            for (int j = 0; j < K; ++j)
              add(start * after + ends.plus[n][end * ends.kinds + kind[j]], link % K * K + j,
                  link / K * before + end);
        }
      });
      rest = &out;
    }
    return *rest;
  }

 private:
  Span& zeros(int starts, int ends, int moments) {
    const int entries = starts * ends;
    return spans_.emplace_back(
        Span{starts, ends, Matrix::Zero(moments, entries), Matrix::Zero(moments, gradient_ ? entries : 0)});
  }

  static Span& plus_identity(Span& span) {
    for (int i = 0; i < span.starts; ++i) span.value(0, span.entry(i, i)) += 1;
    return span;
  }

  template <class Reverse>
  void record(Reverse reverse) {
    if (gradient_) reverses_.push_back(std::move(reverse));
  }

  // The matrix that takes the moments (P, G, H) to (scale P, map G, left H rightᵀ).
  Matrix lifted(double scale, const Matrix& map, const Matrix& left, const Matrix& right) const {
    Matrix out = Matrix::Zero(moments_size(p_), moments_size(p_));
    out(0, 0) = scale;
    out.block(1, 1, p_, p_) = map;
    for (int a = 0; a < p_; ++a)
      for (int b = a; b < p_; ++b)
        for (int c = 0; c < p_; ++c)
          for (int d = 0; d < p_; ++d) out(H(a, b), H(c, d)) += left(a, c) * right(b, d);
    return out;
  }

  Span& mapped(const Matrix& map, Span& x) {
    Span& out = zeros(x.starts, x.ends, int(map.rows()));
    out.value = map.lazyProduct(x.value);
    record([map, &x, &out] { x.bar += map.transpose().lazyProduct(out.bar); });
    return out;
  }

  // The span of an instant, to first order and less the identity: Q, with γ b and s bbᵀ on its diagonal.
  Span& generator(int level, double t, double gain) {
    Span& out = zeros(scheme_.states(), scheme_.states(), moments_size(p_));
    const auto for_each_link = [this, &out, t, gain](const auto& link) {
      for (const Transition& step : scheme_.transitions) {
        link(0, out.entry(step.from, step.to), step.rate, t);
        link(0, out.entry(step.from, step.from), step.rate, -t);
      }
      for (int i = 0; i < out.starts; ++i) {
        link(p_, out.entry(i, i), scheme_.currents[i], t * gain);
        link(H(p_ - 1, p_ - 1), out.entry(i, i), scheme_.open_noise[i], t * gain * gain);
      }
    };
    for_each_link([&](int c, int entry, int reg, double w) { out.value(c, entry) += w * kinetics_[reg]; });
    record([this, &out, level, for_each_link] {
      kinetics_.set_level(level);
      for_each_link(
          [&](int c, int entry, int reg, double w) { kinetics_.bar(reg) += w * out.bar(c, entry); });
      kinetics_.set_level_rev();
    });
    return out;
  }

  // `entries` calls add(entry of out, of x, of y) for each product to add.
  template <class Entries>
  void add_product(Span& out, Span& x, Span& y, double factor, const Entries& entries) {
    const std::size_t terms = out.value.rows() == 1 ? 1 : terms_.size();
    entries([&](int o, int i, int j) {
      double* to = &out.value(0, o);
      const double *a = &x.value(0, i), *b = &y.value(0, j);
      for (std::size_t k = 0; k < terms; ++k) to[terms_[k][0]] += factor * a[terms_[k][1]] * b[terms_[k][2]];
      interrupt_->tick(4.0 * terms);
    });
    record([this, &out, &x, &y, factor, entries, terms] {
      entries([&](int o, int i, int j) {
        for (std::size_t k = 0; k < terms; ++k) {
          const auto [c, a, b] = terms_[k];
          const double seed = factor * out.bar(c, o);
          x.bar(a, i) += seed * y.value(b, j);
          y.bar(b, j) += seed * x.value(a, i);
        }
        interrupt_->tick(8.0 * terms);
      });
    });
  }

  Kinetics& kinetics_;
  const Scheme& scheme_;
  int p_;
  std::vector<std::array<int, 3>> terms_;  // of the product: a moment of the result, and those of its factors
  std::vector<std::array<int, 2>> links_;  // the entries of Q that may differ from zero
  bool gradient_ = false;
  Interrupt* interrupt_ = nullptr;
  std::deque<Span> spans_;  // a deque, so that references stay valid
  std::vector<std::function<void()>> reverses_;
};

}  // namespace macroir::hmm
