// The plain average, with the belief kept in the eigenbasis of Q for as long as a level lasts.
//
// There the belief is Vᵀμ, Vᵀm and VᵀDV, and P is diagonal, so a step of Method::covariance takes O(K²).
// Every block ends in the basis of the states, so nothing outside this class sees another.
#pragma once

#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/observation/eigen_predict.hpp"
#include "macroir/observation/eigen_rule.hpp"
#include "macroir/observation/eigen_spans.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir {

class EigenAverage : public PlainAverage<Shape<Dynamic>, EigenSpans> {
  using S = macroir::Shape<Dynamic>;

 public:
  static constexpr bool plain = false, takes_shortcuts = false;  // They need the basis of the states.

  EigenAverage(const Problem& problem, Kinetics& kinetics)
      : PlainAverage(problem, kinetics, problem, kinetics),
        rule_(K_),
        moved_(K_),
        matrix_(S::matrix(K_)),
        vector_(S::vector(K_)) {}

  const Tables* build(int window, Purpose purpose, Interrupt& interrupt) {
    cache_.spans().start(purpose);
    return PlainAverage::build(window, purpose, interrupt);
  }

  Tables* zeroed_adjoints(int window) {
    cache_.spans().zero_adjoints();
    return PlainAverage::zeroed_adjoints(window);
  }

  MACROIR_INLINE void step(Belief<S>& belief, const Tables& tables, double y, double N,
                           const Options& options, Forecast<S>& forecast, Update<S>& update,
                           Scratch<S>& scratch, Extras<S>::Record*, Tally&) {
    if (belief.basis != tables.basis) {
      leave(belief);
      enter(belief, tables.basis);
    }
    if (tables.basis == of_states)
      predict(belief, tables, N, options, forecast, scratch);
    else
      predict_in_eigenbasis(belief, tables, N, options, forecast);
    const bool removes = prepare_rule(belief, y, options);
    condition(rule_, belief, forecast, y, N, options, update, scratch);
    if (removes) rule_.add_removed(belief.D);
  }

  MACROIR_INLINE void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                               const Transposes<S>& transposes, double y, double N, const Options& options,
                               Belief<S>& bar, Forecast<S>& forecast_bar, Tables& tables_bar, double& N_bar,
                               Scratch<S>& scratch) {
    if (after.basis != tables.basis) {  // the end of a block
      moved_ = after;
      enter(moved_, tables.basis);
      leave_rev(moved_, bar);
    }
    const bool moves = step.belief.basis != tables.basis;
    if (moves) {
      moved_ = step.belief;
      leave(moved_);
      enter(moved_, tables.basis);
    }
    const Belief<S>& before = moves ? moved_ : step.belief;
    if (prepare_rule(before, y, options)) rule_.add_removed_rev(bar.D);
    condition_rev(rule_, step.forecast, y, N, options, step.update, after, bar, forecast_bar, N_bar, scratch);
    if (tables.basis == of_states)
      predict_rev<S>(before, tables, transposes, N, options, step.forecast, forecast_bar, bar, tables_bar,
                     N_bar, scratch);
    else
      predict_in_eigenbasis_rev(before, tables, transposes, N, options, step.forecast, forecast_bar, bar,
                                tables_bar, N_bar, scratch);
    if (moves) {
      enter_rev(moved_, bar);
      leave_rev(step.belief, bar);
    }
  }

  void restore_invariants(Belief<S>& belief) {
    leave(belief);
    PlainAverage::restore_invariants(belief);
  }

 private:
  Eigenbasis& basis(const Belief<S>& belief) { return cache_.spans().basis(belief.basis); }

  // Returns whether the rule has a term to add to D.
  bool prepare_rule(const Belief<S>& belief, double y, const Options& options) {
    rule_.set_basis(belief.basis == of_states ? nullptr : &basis(belief));
    return belief.basis != of_states && !options.unconditioned() && !std::isnan(y);
  }

  // x ← Aᵀx for the occupancies, and D ← AᵀDA. Adjoints move by the transposed A.
  MACROIR_OUTLINE void move(Belief<S>& belief, const PaddedMatrix& A) {
    product(matrix_, belief.D, A);
    symmetric_transposed_product(belief.D, A, matrix_);
    for (PaddedVector* x : {&belief.mu, &belief.unconditioned}) {
      transposed_product(vector_, A, *x);
      x->swap(vector_);
    }
  }

  // From the basis of the states, and back to it. Each does nothing if no eigenbasis is involved.
  void enter(Belief<S>& belief, int level) {
    belief.basis = level;
    if (level != of_states) move(belief, basis(belief).modes.V);
  }
  void leave(Belief<S>& belief) {
    if (belief.basis != of_states) move(belief, basis(belief).modes.W);
    belief.basis = of_states;
  }

  // `inside` is the belief in the eigenbasis, just after entering it or just before leaving it.
  void enter_rev(const Belief<S>& inside, Belief<S>& bar) {
    if (inside.basis != of_states) {
      add_rotation(inside, bar, 1);
      move(bar, basis(inside).Vt);
    }
  }
  void leave_rev(const Belief<S>& inside, Belief<S>& bar) {
    if (inside.basis != of_states) {
      move(bar, basis(inside).Wt);
      add_rotation(inside, bar, -1);
    }
  }

  // Adds to the adjoint of the change V → V (I + F) of the eigenvectors.
  MACROIR_OUTLINE void add_rotation(const Belief<S>& inside, const Belief<S>& bar, double sign) {
    product(matrix_, inside.D, bar.D, outer(inside.mu, bar.mu));
    add_outer(matrix_, inside.unconditioned, bar.unconditioned);
    basis(inside).F_bar += sign * matrix_;
  }

  EigenRule rule_;
  Belief<S> moved_;
  PaddedMatrix matrix_;
  PaddedVector vector_;
};

}  // namespace macroir
