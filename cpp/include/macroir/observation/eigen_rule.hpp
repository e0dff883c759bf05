// The update rule for a belief that may be in an eigenbasis.
//
// Method::covariance takes the whole step in any basis. Method::clamp takes the step to the states and back,
// and what it removes from their occupancies, d, adds Vᵀ diag(d) V to D. That is a third of a plain step.
#pragma once

#include "macroir/filter/rules.hpp"
#include "macroir/tables/eigenbasis.hpp"

namespace macroir {

class EigenRule {
  using S = Shape<Dynamic>;

 public:
  explicit EigenRule(int K)
      : prior_(S::vector(K)),
        step_(prior_),
        mu_(prior_),
        removed_(prior_),
        removed_bar_(prior_),
        prior_bar_(prior_),
        step_bar_(prior_),
        vector_(prior_),
        a_(S::matrix(K)),
        b_(a_) {}

  // Null means the basis of the states.
  void set_basis(Eigenbasis* basis) { basis_ = basis; }

  // In an eigenbasis no entry is an occupancy, and add_removed() does what condition() would do with those.
  void keep_occupancies(PaddedVector& x) const {
    if (basis_) x.setZero();
  }

  MACROIR_INLINE Damping<double> apply(const Move<S>& move, const Options& options, PaddedVector& mu) {
    if (options.unconditioned()) return Constant<1>::apply(move, options, mu);
    return clamp(move, options, mu);
  }

  MACROIR_INLINE void apply_rev(const Move<S>& move, const Options& options, const Damping<double>& damping,
                                const PaddedVector& mu, const PaddedVector& mu_bar, double, MoveBar<S> bar) {
    if (options.unconditioned()) return Constant<1>::apply_rev(move, options, damping, mu, mu_bar, 0, bar);
    clamp_rev(move, options, mu_bar, bar);
  }

  // Call this after a step of Method::clamp in an eigenbasis, and its reverse before the step's.
  MACROIR_OUTLINE void add_removed(PaddedMatrix& D) {
    scale_columns(a_, basis_->Vt, removed_);
    symmetric_product(b_, a_, basis_->modes.V, {});
    D += b_;
  }

  MACROIR_OUTLINE void add_removed_rev(const PaddedMatrix& D_bar) {
    product(a_, D_bar, basis_->Vt);
    removed_bar_.setZero();
    add_column_dots(removed_bar_, a_, basis_->Vt);
  }

 private:
  // Round-off can leave an empty state below zero, where the clamp has a pole.
  Move<S> of_the_states(const Move<S>& move) {
    if (basis_) {
      transposed_product(prior_, basis_->modes.W, move.prior);
      transposed_product(step_, basis_->modes.W, move.step);
    }
    prior_ = (basis_ ? prior_ : move.prior).cwiseMax(0.0);
    return {move.states, prior_, basis_ ? step_ : move.step, move.scratch};
  }

  MACROIR_OUTLINE Damping<double> clamp(const Move<S>& move, const Options& options, PaddedVector& mu) {
    const Damping<double> damping = Clamp::apply(of_the_states(move), options, basis_ ? mu_ : mu);
    if (!basis_) return damping;
    removed_ = prior_ - mu_;
    transposed_product(mu, basis_->modes.V, removed_);
    mu = move.prior - mu;
    return damping;
  }

  MACROIR_OUTLINE void clamp_rev(const Move<S>& move, const Options& options, const PaddedVector& mu_bar,
                                 MoveBar<S> bar) {
    const Move<S> state_move = of_the_states(move);
    const Damping<double> damping = Clamp::apply(state_move, options, mu_);
    if (!basis_) return Clamp::apply_rev(state_move, options, damping, mu_, mu_bar, 0, bar);

    removed_ = prior_ - mu_;
    scale_columns<Write::add>(basis_->Vt_bar, a_, removed_);
    add_outer(basis_->Vt_bar, mu_bar, removed_, -1);
    transposed_product(vector_, basis_->Vt, mu_bar);
    prior_bar_ = removed_bar_ / 2 - vector_;
    vector_ = -prior_bar_;
    Clamp::apply_rev(state_move, options, damping, mu_, vector_, 0, MoveBar<S>{prior_bar_, step_bar_});
    transposed_product(vector_, basis_->Wt, prior_bar_);
    transposed_product(bar.step, basis_->Wt, step_bar_);
    bar.prior += mu_bar + vector_;
    add_outer(basis_->F_bar, move.prior, vector_, -1);
    add_outer(basis_->F_bar, move.step, bar.step, -1);
  }

  Eigenbasis* basis_ = nullptr;
  PaddedVector prior_, step_, mu_, removed_, removed_bar_, prior_bar_, step_bar_, vector_;
  PaddedMatrix a_, b_;
};

}  // namespace macroir
