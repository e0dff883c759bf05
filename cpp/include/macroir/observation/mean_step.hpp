// One step of Method::mean, which is least squares on the mean current.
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
  MeanStep(const StateSizes& sizes, const Options& options)
      : AmplifierStep(sizes, options), K_(n_.channel_states), moved_(S::vector(K_ + n_.filter + 1)) {}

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
    if (n_.instrument == 0) {
      forecast.unit_mean = unit_mean;
      forecast.mean = N * unit_mean + tables.baseline;
      forecast.variance = tables.noise;
      forecast.precision = 1 / tables.noise;
      update.score = std::isnan(y) ? Score<double>{} : score(forecast, y);
    } else {
      predict(n_, belief, tables, N, options, forecast, scratch);
      allow_negative_variance<S>(tables, N, forecast, tally);
      forecast.mu.head(n_.filter) += moved_.segment(K_, n_.filter);
      forecast.unit_mean += unit_mean;
      forecast.mean += N * unit_mean;
      condition(rule_, belief, forecast, y, N, options, update, scratch);
      mirror_filter_rows(n_, belief);
    }
    belief.unconditioned.swap(moved_);
  }

  void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                const Transposes<S>& transposes, double y, double N, const Options& options, Belief<S>& bar,
                Forecast<S>& forecast_bar, Tables& tables_bar, double& N_bar, Scratch<S>& scratch) {
    if (n_.instrument > 0) {
      AmplifierStep::step_rev(step, after, tables, transposes, y, N, options, bar, forecast_bar, tables_bar,
                              N_bar, scratch);
    } else if (std::isnan(y)) {
      forecast_bar.mean = 0;
    } else {
      forecast_bar.mean = (y - step.forecast.mean) * step.forecast.precision;
      tables_bar.baseline += forecast_bar.mean;
      tables_bar.noise += (step.update.score.misfit - 1) * step.forecast.precision / 2;
      N_bar += forecast_bar.mean * step.forecast.unit_mean;
    }
    PaddedVector& moved_bar = moved_;
    moved_bar.swap(bar.unconditioned);
    moved_bar.segment(K_, n_.filter) = forecast_bar.mu.head(n_.filter);
    moved_bar[K_ + n_.filter] = N * forecast_bar.mean;
    bar.unconditioned.setZero();
    combine_rows_rev(step.belief.unconditioned.data(), tables.channels, moved_bar.data(),
                     bar.unconditioned.data(), tables_bar.channels);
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
  static Score<double> score(const Forecast<S>& forecast, double y) {
    const double delta = y - forecast.mean;
    return {2 * double(EIGEN_PI) * forecast.variance, delta * delta * forecast.precision};
  }

  int K_;
  PaddedVector moved_;
};

}  // namespace macroir
