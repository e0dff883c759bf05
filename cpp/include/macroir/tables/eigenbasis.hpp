// The tables of spans at one stimulus level, in the basis of the eigenvectors of Q = V Λ W.
//
// With x = λt, Γ = W diag(γ) V, c = Wγ and the divided differences of exp and φ, a span takes O(K²):
//
//     P = diag eˣ      G = t Γ ∘ exp[a, b]      γ̄ = t φ(x) ∘ c      h_a = 2t² Σ_b Γ_ab φ[a, b] c_b
//
// For the reverse pass, a small change of the eigenvectors is written V → V (I + F). Everything that is
// converted from or to the states adds to the adjoint of F, and F_ab = (W δQ V)_ab / (λ_b − λ_a).
#pragma once

#include "macroir/tables/divided_differences.hpp"
#include "macroir/tables/series.hpp"

namespace macroir {

// Tables that may be in an eigenbasis. P is then not used, and `decay` holds its diagonal.
struct BasisTables : Tables<Shape<Dynamic>> {
  PaddedVector decay;
  int basis = of_states;  // or the level whose eigenbasis it is

  explicit BasisTables(int K) : Tables(K), decay(gamma) {}
  void set_zero() {
    Tables::set_zero();
    decay.setZero();
  }
};

class Eigenbasis {
  using S = Shape<Dynamic>;

 public:
  Eigenvectors modes;
  PaddedMatrix Vt, Wt;         // the transposes
  PaddedMatrix F_bar, Vt_bar;  // a use of the eigenvectors may add to either

  explicit Eigenbasis(int K)
      : modes(K),
        Vt(S::matrix(K)),
        Wt(Vt),
        F_bar(Vt),
        Vt_bar(Vt),
        K_(K),
        differences_(modes),
        Gamma_(Vt),
        Gamma_t_(Vt),
        Gamma_bar_(Vt),
        a_(Vt),
        b_(Vt),
        currents_(S::vector(K)),
        open_noise_(currents_),
        currents_bar_(currents_),
        open_noise_bar_(currents_),
        lambda_bar_(currents_),
        x_bar_(currents_),
        own_(K),
        own_bar_(K) {}

  // Call this once `modes` has been decomposed.
  void set_level(const Level<S>& level) {
    transpose(Vt, modes.V);
    transpose(Wt, modes.W);
    scale_columns(a_, Vt, level.currents);
    product(Gamma_t_, a_, Wt);
    transpose(Gamma_, Gamma_t_);
    transposed_product(currents_, Wt, level.currents);
    transposed_product(open_noise_, Wt, level.open_noise);
  }

  // The sum of the sizes of the terms of γ̄ / t. They may cancel, so round-off goes with this.
  double current_scale(double t) const {
    return (currents_.array().abs() / (1 - t * modes.lambda.array())).sum();
  }

  void span(double t, BasisTables& out) {
    differences_.set_duration(t);
    out.duration = t;
    out.decay = differences_.exp();
    out.gamma = t * differences_.phi().cwiseProduct(currents_);
    out.open = t * differences_.phi().cwiseProduct(open_noise_);
    out.h.setZero();
    for (int a = 0; a < K_; ++a) {
      for (Eigen::Index b = 0; b < Gamma_.cols(); b += Lanes::size) {
        const auto [exp, phi] = differences_.at(a, b);
        (Lanes::load(&Gamma_(a, b)) * exp.value * t).store(&out.G(a, b));
        // φ[a, b] is symmetric, so h is summed over rows, which needs no sum across a register.
        (Lanes::load(&out.h[b]) + Lanes::load(&Gamma_t_(a, b)) * phi.value * currents_[a]).store(&out.h[b]);
      }
    }
    out.h *= 2 * t * t;
  }

  void span_rev(double t, const BasisTables& bar) {
    differences_.set_duration(t);
    currents_bar_ += t * differences_.phi().cwiseProduct(bar.gamma);
    open_noise_bar_ += t * differences_.phi().cwiseProduct(bar.open);
    x_bar_ = bar.gamma.cwiseProduct(currents_) + bar.open.cwiseProduct(open_noise_);
    x_bar_ = t * x_bar_.cwiseProduct(differences_.phi_slope()) + bar.decay.cwiseProduct(differences_.exp());
    for (int a = 0; a < K_; ++a) {
      const Lanes h_bar = 2 * t * t * bar.h[a];
      Lanes by_a = 0.0;
      for (Eigen::Index b = 0; b < Gamma_.cols(); b += Lanes::size) {
        const auto [exp, phi] = differences_.at(a, b);
        const Lanes Gamma = Lanes::load(&Gamma_(a, b)), G_bar = Lanes::load(&bar.G(a, b)) * t;
        const Lanes term_bar = h_bar * Lanes::load(&currents_[b]);
        (G_bar * exp.value + term_bar * phi.value).add_to(&Gamma_bar_(a, b));
        (h_bar * Gamma * phi.value).add_to(&currents_bar_[b]);
        (Gamma * (G_bar * exp.by_b + term_bar * phi.by_b)).add_to(&x_bar_[b]);
        by_a += Gamma * (G_bar * exp.by_a + term_bar * phi.by_a);
      }
      lambda_bar_[a] += t * by_a.sum();
    }
    lambda_bar_ += t * x_bar_;
  }

  // The same span in the basis of the states, in three products however fast the rates are.
  void span_of_states(double t, Tables<S>& out) {
    span(t, own_);
    out.duration = t;
    scale_columns(a_, modes.V, own_.decay);
    product(out.P, a_, modes.W);
    product(a_, modes.V, own_.G);
    product(out.G, a_, modes.W);
    for (const auto vector : vectors) transposed_product(out.*vector, Vt, own_.*vector);
  }

  void span_of_states_rev(double t, const Tables<S>& bar) {
    span(t, own_);
    product(a_, Vt, bar.P);
    product(own_bar_.P, a_, Wt);
    product(a_, Vt, bar.G);
    product(own_bar_.G, a_, Wt);
    read_diagonal(own_bar_.decay, own_bar_.P);
    for (int a = 0; a < K_; ++a)
      F_bar.row(a).array() += own_bar_.P.row(a).array() * (own_.decay.transpose().array() - own_.decay[a]);
    add_commutator(own_bar_.G, own_.G, 1);
    for (const auto vector : vectors) {
      transposed_product(own_bar_.*vector, modes.V, bar.*vector);
      add_outer(F_bar, own_bar_.*vector, own_.*vector);
    }
    span_rev(t, own_bar_);
  }

  void zero_adjoints() {
    F_bar.setZero();
    Vt_bar.setZero();
    Gamma_bar_.setZero();
    currents_bar_.setZero();
    open_noise_bar_.setZero();
    lambda_bar_.setZero();
  }

  // Writes the level's adjoint, from everything since zero_adjoints().
  void set_level_rev(Level<S>& bar) {
    transpose(a_, Vt_bar);
    product<Write::add>(F_bar, Vt, a_);
    add_commutator(Gamma_bar_, Gamma_, -1);
    add_outer(F_bar, currents_bar_, currents_, -1);
    add_outer(F_bar, open_noise_bar_, open_noise_, -1);
    a_ = F_bar.cwiseProduct(modes.inverse_gap);
    add_diagonal(a_, lambda_bar_);
    product(b_, Wt, a_);
    product(bar.rates, b_, Vt);
    for (int i = 0; i < K_; ++i) bar.rates.row(i).array() -= double(bar.rates(i, i));

    transposed_product(bar.currents, modes.W, currents_bar_);
    transposed_product(bar.open_noise, modes.W, open_noise_bar_);
    product(a_, Gamma_bar_, Vt);
    add_column_dots(bar.currents, modes.W, a_);
  }

 private:
  static constexpr PaddedVector Tables<S>::* vectors[] = {&Tables<S>::gamma, &Tables<S>::h, &Tables<S>::open};

  // A matrix X that is converted to the states changes by FX − XF. One that comes from them has sign −1.
  void add_commutator(const PaddedMatrix& X_bar, const PaddedMatrix& X, double sign) {
    transpose(b_, X);
    b_ *= sign;
    product<Write::add>(F_bar, X_bar, b_);
    b_ = -b_;
    product<Write::add>(F_bar, b_, X_bar);
  }

  int K_;
  DividedDifferences differences_;
  PaddedMatrix Gamma_, Gamma_t_, Gamma_bar_, a_, b_;
  PaddedVector currents_, open_noise_, currents_bar_, open_noise_bar_, lambda_bar_, x_bar_;
  BasisTables own_, own_bar_;
};

}  // namespace macroir
