// One step of Method::mean, which is least squares on the mean current, behind an instrument with states.
//
// The channels have no noise, so their occupancy is only propagated. It is kept in Belief::unconditioned,
// outside the filter's state vector. That vector holds the instrument's states alone, whose Kalman filter
// makes the residuals white. This is generalised least squares, and a step multiplies no matrix of K × K by
// another.
#pragma once

#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/observation/amplifier_step.hpp"

namespace macroir {

class MeanStep : public AmplifierStep<Shape<Dynamic>> {
  using S = macroir::Shape<Dynamic>;

 public:
  explicit MeanStep(const Problem& problem)
      : AmplifierStep(problem), K_(n_.channel_states), moved_(S::vector(K_ + n_.filter + 1)) {}

  Belief<S> blank() const {
    Belief<S> belief(n_.size);
    belief.unconditioned.setZero(moved_.size());
    return belief;
  }

  void step(Belief<S>& belief, const Tables& tables, double y, double N, const Options& options,
            Forecast<S>& forecast, Update<S>& update, Scratch<S>& scratch, Extras<S>::Record*, Tally& tally) {
    // This gives the next occupancy, then what a channel adds to the low-pass filter and to the observation.
    combine_rows<S, Write::assign>(moved_.data(), belief.unconditioned.data(), tables.channels.data(), K_,
                                   moved_.size(), moved_.size());
    const double unit_mean = moved_[K_ + n_.filter];
    predict(n_, belief, tables, N, options, forecast, scratch);
    allow_negative_variance<S>(tables, N, forecast, tally);
    forecast.mu.head(n_.filter) += moved_.segment(K_, n_.filter);
    forecast.unit_mean += unit_mean;
    forecast.mean += N * unit_mean;
    condition(rule_, belief, forecast, y, N, options, update, scratch);
    mirror_filter_rows(n_, belief);
    belief.unconditioned.swap(moved_);
  }

  void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                const Transposes<S>& transposes, double y, double N, const Options& options, Belief<S>& bar,
                Forecast<S>& forecast_bar, Tables& tables_bar, double& N_bar, Scratch<S>& scratch) {
    AmplifierStep::step_rev(step, after, tables, transposes, y, N, options, bar, forecast_bar, tables_bar,
                            N_bar, scratch);
    PaddedVector& moved_bar = moved_;
    moved_bar.swap(bar.unconditioned);
    moved_bar.segment(K_, n_.filter) = forecast_bar.mu.head(n_.filter);
    moved_bar[K_ + n_.filter] = N * forecast_bar.mean;
    bar.unconditioned.setZero();
    combine_rows_rev(step.belief.unconditioned.data(), tables.channels, moved_bar.data(),
                     bar.unconditioned.data(), tables_bar.channels, K_);
  }

  void restore_invariants(Belief<S>& belief) const {
    AmplifierStep::restore_invariants(belief);
    belief.unconditioned.head(K_) /= belief.unconditioned.head(K_).sum();
  }
  void restore_invariants_rev(const Belief<S>& belief, Belief<S>& bar) const {
    AmplifierStep::restore_invariants_rev(belief, bar);
    bar.unconditioned.head(K_).array() -= bar.unconditioned.head(K_).dot(belief.unconditioned.head(K_));
  }

 private:
  int K_;
  PaddedVector moved_;
};

}  // namespace macroir
