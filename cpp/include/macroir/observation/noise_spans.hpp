// How the instrument's states move over a span, and the covariance that its noises add to them.
//
// The states are those of the low-pass filter, one for each term of slow and of rising noise, and last the
// sum of the samples. Without a filter, the last is the integral of the input. They follow ż = Az + bu +
// noise:
//
//     white noise ε²           is part of u
//     slow noise σ², τ         ẋ = −x/τ + white noise of intensity 2σ²/τ, and x is part of u
//     rising noise q, τ        ẋ = (w − x)/τ for white noise w of intensity q, and w − x is part of u
//
// With V the intensity of all that white noise, F = exp(At) and W′ = AW + WAᵀ + V. Two spans join exactly:
//
//     F = F₂F₁      W = F₂W₁F₂ᵀ + W₂
#pragma once

#include <vector>

#include "macroir/kinetics/kinetics.hpp"
#include "macroir/observation/lowpass.hpp"
#include "macroir/observation/taylor.hpp"
#include "macroir/runtime/interrupt.hpp"
#include "macroir/tables/recipe.hpp"

namespace macroir {

// Which noise to include. The likelihood needs them all, and each component of its variance needs one.
enum class Noise { all, open_channel, uncorrelated, sample, slow, rising, unit_white };

inline bool includes(Noise chosen, Noise kind) { return chosen == Noise::all || chosen == kind; }

// Writes Aᵀ and V, which must be of the full size.
class NoiseSystem {
 public:
  NoiseSystem(Kinetics& kinetics, const LowPass& lowpass)
      : kinetics_(kinetics), scheme_(kinetics.scheme()), lowpass_(lowpass) {}

  int size() const { return lowpass_.states + scheme_.noise_terms() + 1; }
  int input() const { return lowpass_.states ? 0 : size() - 1; }  // the state that u drives

  double slowest() const {
    double longest = lowpass_.slowest;
    for (int k = 0; k < scheme_.noise_terms(); ++k) longest = std::max(longest, kinetics_[term(k).time]);
    return longest;
  }

  void write(Noise noise, PaddedMatrix& At, PaddedMatrix& V) const {
    const int p = lowpass_.states, u = input();
    const double b = lowpass_.gain;
    At.setZero();
    V.setZero();
    At.topLeftCorner(p, p) = lowpass_.A.leftCols(p).transpose();
    if (noise == Noise::unit_white) V(u, u) = b * b;
    if (includes(noise, Noise::uncorrelated)) V(u, u) = kinetics_[scheme_.white_noise] * b * b;
    for (int k = 0, x = p; k < scheme_.noise_terms(); ++k, ++x) {
      const bool slow = is_slow(k);
      const double rate = 1 / kinetics_[term(k).time];
      const double size = includes(noise, slow ? Noise::slow : Noise::rising) ? kinetics_[term(k).size] : 0;
      At(x, x) = -rate;
      At(x, u) = slow ? b : -b;
      if (slow) {
        V(x, x) = 2 * size * rate;
        continue;
      }
      // w and x then cancel so nearly that what passes the filter is lost in round-off.
      if (p && rate > 1e6 * b)
        throw Failure(Cause::rising_time, 1 / rate, -1, k - int(scheme_.slow_noise.size()));
      V(u, u) += size * b * b;
      V(u, x) = V(x, u) = size * b * rate;
      V(x, x) = size * rate * rate;
    }
  }

  // The reverse for Noise::all.
  void write_rev(const PaddedMatrix& At_bar, const PaddedMatrix& V_bar) {
    const int u = input();
    const double b = lowpass_.gain;
    kinetics_.bar(scheme_.white_noise) += V_bar(u, u) * b * b;
    for (int k = 0, x = lowpass_.states; k < scheme_.noise_terms(); ++k, ++x) {
      const double rate = 1 / kinetics_[term(k).time], size = kinetics_[term(k).size];
      const double diagonal = V_bar(x, x), cross = (V_bar(u, x) + V_bar(x, u)) * b;
      const double rate_bar = size * (is_slow(k) ? 2 * diagonal : cross + 2 * diagonal * rate) - At_bar(x, x);
      kinetics_.bar(term(k).size) +=
          is_slow(k) ? 2 * diagonal * rate : V_bar(u, u) * b * b + (cross + diagonal * rate) * rate;
      kinetics_.bar(term(k).time) -= rate_bar * rate * rate;
    }
  }

 private:
  bool is_slow(int k) const { return k < int(scheme_.slow_noise.size()); }
  const NoiseTerm& term(int k) const {
    return is_slow(k) ? scheme_.slow_noise[k] : scheme_.rising_noise[k - scheme_.slow_noise.size()];
  }

  Kinetics& kinetics_;
  const Scheme& scheme_;
  const LowPass& lowpass_;
};

// The same type holds adjoints.
struct NoiseSpan {
  PaddedMatrix E;  // Fᵀ − I
  PaddedMatrix W;

  explicit NoiseSpan(int size) : E(padded_matrix(size, size)), W(E) {}
  void set_zero() {
    E.setZero();
    W.setZero();
  }
};

// The Spans of a Cache. A piece of infinite length gives the stationary covariance.
class NoiseSpans {
 public:
  using Span = NoiseSpan;

  NoiseSpans(Kinetics& kinetics, const LowPass& lowpass, Noise noise)
      : system_(kinetics, lowpass),
        lowpass_(lowpass),
        noise_(noise),
        n_(system_.size()),
        bar_(n_),
        next_bar_(n_),
        partial_(taylor::last_term + 1, bar_.E),
        expm1_(n_) {
    for (PaddedMatrix* matrix : {&At_, &V_, &At_bar_, &V_bar_, &X_, &X_bar_, &Ft_, &F_, &first_, &second_})
      *matrix = bar_.E;
  }

  Span blank() const { return Span(n_); }

  void set_level(int) {
    system_.write(noise_, At_, V_);
    At_bar_.setZero();
    V_bar_.setZero();
  }
  void set_level_rev(Interrupt&) { system_.write_rev(At_bar_, V_bar_); }

  void piece(const Recipe::Piece& piece, Span& out, Interrupt& interrupt) {
    out = squares_[square(piece.duration, interrupt)];
    // Reading a sample adds the filter's output to the sum, which the rest of the span leaves as it is.
    if (piece.sampled) out.E(lowpass_.output(), n_ - 1) = 1;
  }

  void piece_rev(const Recipe::Piece& piece, const Span& seed, Interrupt& interrupt) {
    bar_ = seed;
    for (int k = square(piece.duration, interrupt); k > 0; --k, std::swap(bar_, next_bar_)) {
      next_bar_.set_zero();
      join_rev(squares_[k - 1], squares_[k - 1], squares_[k], bar_, next_bar_, next_bar_, interrupt);
    }
    series_rev();
  }

  void join(const Span& a, const Span& b, Span& out, Interrupt& interrupt) {
    taylor::join_expm1(a.E, b.E, out.E);
    set_transition(b);
    multiply(first_, a.W, Ft_);
    out.W = b.W;
    multiply<Write::add>(out.W, Ft_.transpose(), first_);
    interrupt.tick(3.0 * n_ * n_ * n_ + 300);
  }

  // Adds to a_bar and b_bar, which may be one object.
  void join_rev(const Span& a, const Span& b, const Span&, const Span& bar, Span& a_bar, Span& b_bar,
                Interrupt&) {
    set_transition(b);
    transpose_into(F_, Ft_);
    multiply<Write::add>(a_bar.E, bar.E, F_);
    b_bar.E += bar.E;
    b_bar.W += bar.W;
    multiply<Write::add>(b_bar.E, a.E.transpose(), bar.E);

    add_transpose(second_, bar.W);
    multiply(first_, Ft_, second_);
    multiply<Write::add>(b_bar.E, a.W, first_);
    first_ *= 0.5;
    multiply<Write::add>(a_bar.W, first_, F_);
  }

 private:
  void set_transition(const Span& span) {
    Ft_ = span.E;
    Ft_.diagonal().array() += 1;
  }

  // out = x + xᵀ
  static void add_transpose(PaddedMatrix& out, const PaddedMatrix& x) {
    out.setZero();
    transpose_into(out, x);
    out += x;
  }

  // Fills squares_ with the spans of length t/2ˢ, t/2ˢ⁻¹ … t, and returns s.
  int square(double t, Interrupt& interrupt) {
    if (std::isinf(t)) t = settling_times * system_.slowest();
    // The entries that couple a noise to the input cannot feed back, so they do not slow the series down.
    const double norm = std::max(lowpass_.norm, -At_.diagonal().minCoeff());
    const int s = taylor::halvings(2 * norm * t, 1000);
    if (int(squares_.size()) <= s) squares_.resize(s + 1, bar_);
    series(std::ldexp(t, -s), squares_[0]);
    for (int k = 0; k < s; ++k) join(squares_[k], squares_[k], squares_[k + 1], interrupt);
    return s;
  }

  // The span of the short length t. W = Σₖ 𝓛ᵏ(Vt) / (k + 1)! with 𝓛(Y) = (AY + YAᵀ) t, by Horner's rule.
  void series(double t, Span& out) {
    step_ = t;
    X_ = At_ * t;
    expm1_(X_, out.E);
    partial_[taylor::last_term].setZero();
    for (int k = taylor::last_term;; --k) {
      partial_[k] += V_ * (t * taylor::inverse_factorial[k + 1]);
      if (k == 0) break;
      multiply(first_, partial_[k], X_);
      add_transpose(partial_[k - 1], first_);
    }
    out.W = partial_[0];
  }

  // Takes bar_, the adjoint of the latest series(), to At_bar_ and V_bar_.
  void series_rev() {
    X_bar_.setZero();
    expm1_.rev(X_, bar_.E, X_bar_);
    transpose_into(F_, X_);
    for (int k = 0;; ++k) {
      V_bar_ += bar_.W * (step_ * taylor::inverse_factorial[k + 1]);
      if (k == taylor::last_term) break;
      add_transpose(first_, bar_.W);
      multiply<Write::add>(X_bar_, partial_[k + 1], first_);
      multiply(bar_.W, first_, F_);
    }
    At_bar_ += X_bar_ * step_;
  }

  NoiseSystem system_;
  const LowPass& lowpass_;
  Noise noise_;
  int n_;
  double step_ = 0;  // the length of the latest series()
  Span bar_, next_bar_;
  std::vector<Span> squares_;
  std::vector<PaddedMatrix> partial_;
  taylor::Expm1 expm1_;
  PaddedMatrix At_, V_, At_bar_, V_bar_, X_, X_bar_, Ft_, F_, first_, second_;
};

// The stationary covariance of a low-pass filter's states under white noise of intensity one.
inline PaddedMatrix unit_white_covariance(const LowPass& lowpass) {
  const Scheme quiet;
  const std::vector<double> no_stimuli;
  Kinetics none(quiet, no_stimuli);
  NoiseSpans spans(none, lowpass, Noise::unit_white);
  NoiseSpan stationary = spans.blank();
  Interrupt never;
  spans.set_level(0);
  spans.piece({0, 0, HUGE_VAL, false}, stationary, never);
  return stationary.W;
}

}  // namespace macroir
