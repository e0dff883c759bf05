// The moments of what one channel adds to the states of a low-pass filter, over a span of any length.
//
// In the notation of ChannelSpan, with R_a the K rows of R for state a, two spans join exactly:
//
//     T = T₁T₂      R_a = Σ_b F₂[a,b] R₁_b T₂ + P₁R₂_a
//
// For a very short span this becomes the differential equations that the Taylor series solves:
//
//     T′ = TL      R_a′ = Σ_b A[a,b] R_b + R_a L + b_a P U      L = [ Q  γbᵀ ]      U = [ diag γ  sbᵀ/2 ]
//                                                                   [ 0  Aᵀ  ]
#pragma once

#include <vector>

#include "macroir/observation/channel_moments.hpp"
#include "macroir/observation/lowpass.hpp"
#include "macroir/observation/taylor.hpp"

namespace macroir {

// The Spans of a Cache. F depends on no parameter, so the reverse passes leave its rows of T alone.
class LowPassSpans {
  using S = Shape<Dynamic>;

 public:
  using Span = ChannelSpan;

  LowPassSpans(Kinetics& kinetics, const LowPass& lowpass, Moments moments)
      : kinetics_(kinetics),
        lowpass_(lowpass),
        K_(kinetics.scheme().states()),
        n_(lowpass.states + 1),
        M_(K_ + n_),
        gating_(moments == Moments::open_noise ? 0 : 1),
        level_(K_),
        level_bar_(K_),
        scratch_(K_, n_, moments),
        bar_(scratch_),
        next_bar_(scratch_),
        partial_(taylor::last_term + 1, scratch_),
        L_(padded_matrix(M_, M_)),
        L_bar_(padded_matrix(K_, M_)),
        transposed_(L_),
        transposed_R_(L_),
        A_(padded_matrix(n_ + 1, n_ + 1)),
        expm1_(n_ + 1) {}

  Span blank() const { return scratch_; }

  void set_level(int level) {
    kinetics_.set_level(level);
    read_level(kinetics_, level_);
    level_bar_.rates.setZero();
    level_bar_.currents.setZero();
    level_bar_.open_noise.setZero();
    lambda_ = level_.rates.rowwise().sum().maxCoeff();
  }

  void set_level_rev(Interrupt&) {
    read_level_rev(kinetics_, level_bar_);
    kinetics_.set_level_rev();
  }

  void piece(const Recipe::Piece& piece, Span& out, Interrupt& interrupt) {
    out = squares_[square(piece.duration, interrupt)];
    out.T.row(M_).segment(K_, n_) = kinetics_[kinetics_.scheme().baseline] * step_response();
    // Reading a sample adds the filter's output to the sum, which the rest of the span leaves as it is.
    if (piece.sampled) out.T(K_ + lowpass_.output(), M_ - 1) = 1;
  }

  void piece_rev(const Recipe::Piece& piece, const Span& seed, Interrupt& interrupt) {
    const int top = square(piece.duration, interrupt);
    kinetics_.bar(kinetics_.scheme().baseline) += seed.T.row(M_).segment(K_, n_).dot(step_response());
    bar_ = seed;
    for (int k = top; k > 0; --k) {
      next_bar_.set_zero();
      join_rev(squares_[k - 1], squares_[k - 1], squares_[k], bar_, next_bar_, next_bar_, interrupt);
      std::swap(bar_, next_bar_);
    }
    series_rev(std::ldexp(piece.duration, -top));
  }

  void join(const Span& a, const Span& b, Span& out, Interrupt& interrupt) {
    multiply(out.T, a.T, b.T.topRows(M_));
    out.T.row(M_) += b.T.row(M_);
    normalise_rows(out.T.topLeftCorner(K_, K_));
    interrupt.tick(work());
    if (out.R.size() == 0) return;
    multiply(by_state(scratch_.R), b.T.block(K_, K_, n_, n_).transpose(), by_state(a.R));
    multiply(out.R, scratch_.R, b.T.topRows(M_));
    for (int s = 0; s < n_; ++s)
      multiply<Write::add>(out.R.middleRows(s * K_, K_), a.T, b.R.middleRows(s * K_, K_));
  }

  // Adds to a_bar and b_bar, which may be one object.
  void join_rev(const Span& a, const Span& b, const Span& out, Span& bar, Span& a_bar, Span& b_bar,
                Interrupt& interrupt) {
    for (int i = 0; i < K_; ++i)  // as in normalise_rows_rev()
      bar.T.row(i).head(K_).array() -= bar.T.row(i).head(K_).dot(out.T.row(i).head(K_));
    transpose_into(transposed_, b.T.topRows(M_));
    multiply<Write::add>(a_bar.T.topRows(K_), bar.T, transposed_);
    multiply<Write::add>(a_bar.T.bottomRows(1), bar.T.bottomRows(1), transposed_);
    multiply<Write::add>(b_bar.T.topRows(K_), a.T.transpose(), bar.T.topRows(K_));
    b_bar.T.row(M_) += bar.T.row(M_);
    interrupt.tick(2 * work());
    if (out.R.size() == 0) return;

    const auto Ft = b.T.block(K_, K_, n_, n_);
    multiply(by_state(scratch_.R), Ft.transpose(), by_state(a.R));
    multiply<Write::add>(b_bar.T.topRows(K_), scratch_.R.transpose(), bar.R);
    multiply(scratch_.R, bar.R, transposed_);
    multiply<Write::add>(by_state(a_bar.R), Ft, by_state(scratch_.R));
    for (int s = 0; s < n_; ++s) {
      const auto seed = bar.R.middleRows(s * K_, K_);
      multiply<Write::add>(b_bar.R.middleRows(s * K_, K_), a.T.transpose(), seed);
      transpose_into(transposed_R_, b.R.middleRows(s * K_, K_));
      multiply<Write::add>(a_bar.T.topRows(K_), seed, transposed_R_);
    }
  }

 private:
  double work() const { return 2.0 * n_ * K_ * M_ * M_; }

  // R with all of R_a as its row a, so that one product can mix the filter's states.
  Eigen::Map<PaddedMatrix> by_state(PaddedMatrix& R) const { return {R.data(), n_, R.size() / n_}; }
  Eigen::Map<const PaddedMatrix> by_state(const PaddedMatrix& R) const {
    return {R.data(), n_, R.size() / n_};
  }

  // What a constant input of one adds to the states, over the span of the latest square().
  Eigen::Map<const Eigen::RowVectorXd> step_response() const { return {&decays_[halvings_](n_, 0), n_}; }

  // Fills squares_ with the spans of length t/2ˢ, t/2ˢ⁻¹ … t, and returns s.
  int square(double t, Interrupt& interrupt) {
    const int s =
        taylor::halvings(t * (lambda_ + 2 * lowpass_.norm), Squaring<S>::most_powers, kinetics_.level());
    if (int(squares_.size()) <= s) squares_.resize(s + 1, scratch_);
    if (t != duration_ || s != halvings_) find_decays(t, s);
    for (int k = 0; k <= s; ++k) {
      if (k == 0)
        series(std::ldexp(t, -s), squares_[0]);
      else
        join(squares_[k - 1], squares_[k - 1], squares_[k], interrupt);
      auto Ft = squares_[k].T.block(K_, K_, n_, n_);
      Ft = decays_[k].topLeftCorner(n_, n_);
      Ft.diagonal().array() += 1;
    }
    return s;
  }

  // Fᵀ − I for each of those lengths, with the step response as a further row. F is found apart from the
  // rest of T, because very fast rates would cost it accuracy, and because it is the same at every level.
  void find_decays(double t, int s) {
    const int p = lowpass_.states;
    if (int(decays_.size()) <= s) decays_.resize(s + 1, A_);
    A_.topLeftCorner(p, p) = lowpass_.A.leftCols(p).transpose() * std::ldexp(t, -s);
    A_(n_, 0) = lowpass_.gain * std::ldexp(t, -s);
    expm1_(A_, decays_[0]);
    for (int k = 0; k < s; ++k) taylor::join_expm1(decays_[k], decays_[k], decays_[k + 1]);
    duration_ = t;
    halvings_ = s;
  }

  // The span of the short length t, by Horner's rule, apart from F. As in uniformisation, λI is added to L
  // and e^(−λt) is factored out. Then no term of P is negative, and an impossible transition gets an exact
  // zero.
  void series(double t, Span& out) {
    const double bt = lowpass_.gain * t, scale = std::exp(-lambda_ * t);
    L_.setZero();
    L_.topLeftCorner(K_, K_) = level_.rates.leftCols(K_) * t;
    L_.block(K_, K_, n_, n_) = A_.topLeftCorner(n_, n_);
    for (int i = 0; i < M_; ++i)
      L_(i, i) += (i < K_ ? std::max(0.0, lambda_ - level_.rates.row(i).sum()) : lambda_) * t;
    L_.col(K_).head(K_) = level_.currents.head(K_) * bt;

    partial_[taylor::last_term].set_zero();
    for (int k = taylor::last_term;; --k) {
      Span& x = k ? partial_[k] : out;
      x.T.diagonal().head(K_).array() += scale * taylor::inverse_factorial[k];
      if (k == 0) break;
      Span& next = k > 1 ? partial_[k - 1] : out;
      multiply(next.T.topRows(K_), x.T, L_);
      if (x.R.size() == 0) continue;
      multiply(next.R, x.R, L_);
      multiply<Write::add>(by_state(next.R), A_.transpose(), by_state(x.R));
      for (int i = 0; i < K_; ++i) {
        for (int j = 0; j < K_; ++j) {
          next.R(i, j) += gating_ * bt * x.T(i, j) * level_.currents[j];
          next.R(i, K_) += bt * x.T(i, j) * level_.open_noise[j] * (lowpass_.gain / 2);
        }
      }
    }
  }

  // Takes bar_, the adjoint of the latest series(), to level_bar_. The result does not depend on the choice
  // of λ, so that is treated as a constant.
  void series_rev(double t) {
    const double bt = lowpass_.gain * t;
    transpose_into(transposed_, L_);
    L_bar_.setZero();
    for (int k = 1; k <= taylor::last_term; ++k, std::swap(bar_, next_bar_)) {
      const Span& x = partial_[k];
      multiply<Write::add>(L_bar_, x.T.transpose(), bar_.T.topRows(K_));
      multiply(next_bar_.T.topRows(K_), bar_.T, transposed_);
      if (x.R.size() == 0) continue;
      multiply<Write::add>(L_bar_, x.R.transpose(), bar_.R);
      multiply(next_bar_.R, bar_.R, transposed_);
      multiply<Write::add>(by_state(next_bar_.R), A_, by_state(bar_.R));
      for (int i = 0; i < K_; ++i) {
        const double open_bar = bt * bar_.R(i, K_) * (lowpass_.gain / 2);
        for (int j = 0; j < K_; ++j) {
          next_bar_.T(i, j) += bt * bar_.R(i, j) * level_.currents[j] + open_bar * level_.open_noise[j];
          level_bar_.currents[j] += bt * bar_.R(i, j) * x.T(i, j);
          level_bar_.open_noise[j] += open_bar * x.T(i, j);
        }
      }
    }
    for (int i = 0; i < K_; ++i) {
      for (int j = 0; j < K_; ++j) level_bar_.rates(i, j) += (L_bar_(i, j) - L_bar_(i, i)) * t;
      level_bar_.currents[i] += L_bar_(i, K_) * bt;
    }
  }

  Kinetics& kinetics_;
  const LowPass& lowpass_;
  int K_, n_, M_;
  double gating_;      // zero where only the open-channel noise is wanted
  double lambda_ = 0;  // the largest exit rate
  Level<S> level_, level_bar_;
  Span scratch_, bar_, next_bar_;
  std::vector<Span> partial_, squares_;
  PaddedMatrix L_, L_bar_, transposed_, transposed_R_;  // L_ includes the factor t
  PaddedMatrix A_;                                      // Aᵀt, with bᵀt as a further row
  taylor::Expm1 expm1_;
  std::vector<PaddedMatrix> decays_;
  double duration_ = -1;  // the t and s that decays_ were found for
  int halvings_ = 0;
};

class LowPassMoments final : public CachedMoments<LowPassSpans> {
 public:
  using CachedMoments::CachedMoments;

  const ChannelSpan& span(int slot) override { return cache_.tables()[slot]; }
  void add_adjoint(int slot, const ChannelSpan& bar) override {
    cache_.adjoints()[slot].T += bar.T;
    cache_.adjoints()[slot].R += bar.R;
  }
};

}  // namespace macroir
