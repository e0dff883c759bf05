// The filter loop and its reverse, over one block of intervals. Every method, size and lane count runs this.
#pragma once

#include <cmath>
#include <cstring>
#include <vector>

#include "extras.hpp"
#include "problem.hpp"

namespace macroir {

// What a step starts from and what it finds. A row of these is the tape.
template <class S>
struct Step {
  Belief<S> belief;
  Forecast<S> forecast;
  Update<S> update;
  typename Extras<S>::Record extras;

  explicit Step(int K) : belief(K), forecast(K), update(K), extras(K) {}
};

template <class S>
class Filter {
 public:
  using Scalar = typename S::Scalar;
  static constexpr int lanes = S::lanes ? Lanes::size : 1;

  explicit Filter(const Problem& problem)
      : problem_(problem),
        slots_(problem.plan.block_length),
        y_(problem.plan.block_length),
        spreads_(lanes, problem.plan.block_length),
        scratch_(problem.states()),
        forecast_bar_(problem.states()),
        extras_(problem.states(), problem.options) {}

  void load(const Sweep& sweep, const Block& block) {
    count_ = block.count;
    problem_.plan.read_slots(problem_.protocol, block, slots_.data());
    sweep.current.read(block.first, block.count, y_.data());
  }
  int slot(int i) const { return slots_[i]; }
  bool observed(int i) const { return !std::isnan(y_[i]); }

  // Steps through the loaded block from steps[0].belief. With stride 1 it fills count + 1 steps of tape,
  // and with stride 0 it works in place.
  void run(const Tables<S>* tables, Scalar N, Step<S>* steps, int stride, Tally& tally) {
    const Options options = problem_.options;
    Scalar misfit = 0.0;
    Tally counts;
    Step<S>* step = steps;
    for (int i = 0; i < count_; ++i, step += stride) {
      const Tables<S>& table = tables[slots_[i]];
      Belief<S>& after = step[stride].belief;
      predict(step->belief, table, N, options, step->forecast, after, scratch_);
      condition(step->forecast, y_[i], N, options, step->update, after, scratch_);
      extras_.repair(after, step->extras);

      misfit += step->update.score.misfit;
      std::memcpy(&spreads_(0, i), &step->update.score.spread, sizeof(Scalar));
      if constexpr (!S::lanes) count(observed(i), table, *step, counts);
    }
    tidy(step->belief, options);
    if (options.method != Method::trust) counts.rejected = 0;
    tally += counts;
    misfit_ = misfit;
  }

  // The log-likelihood of the block just run, per lane.
  Eigen::Array<double, lanes, 1> loglik() const {
    Eigen::Array<double, lanes, 1> misfit;
    std::memcpy(misfit.data(), &misfit_, sizeof misfit_);
    if constexpr (lanes == 1) return -0.5 * (misfit + spreads_.head(count_).log().sum());
    for (int i = 0; i < count_; ++i) misfit += spreads_.col(i).log();
    return -0.5 * misfit;
  }

  // Where the block just run first had no usable variance. If all had, a residual overflowed.
  int first_bad_interval() const {
    for (int i = 0; i < count_; ++i)
      if (!std::isnormal(spreads_(0, i))) return i;
    return 0;
  }

  // Takes `bar` from the end of the loaded block's tape to its start.
  void run_rev(const Tables<S>* tables, const Transposes<S>* transposes, double N, const Step<S>* steps,
               Belief<S>& bar, Tables<S>* tables_bar, double& N_bar) {
    const Options options = problem_.options;
    double sum = 0;
    tidy_rev(steps[count_].belief, options, bar);
    for (int i = count_ - 1; i >= 0; --i) {
      const Step<S>& step = steps[i];
      const int slot = slots_[i];
      extras_.repair_rev(step.extras, bar);
      condition_rev(step.forecast, y_[i], N, options, step.update, steps[i + 1].belief, bar, forecast_bar_, sum, scratch_);
      predict_rev(step.belief, tables[slot], transposes[slot], N, options, step.forecast, forecast_bar_, bar,
                  tables_bar[slot], sum, scratch_);
    }
    N_bar += sum;
  }

 private:
  MACROIR_INLINE static void count(bool observed, const Tables<S>& table, const Step<S>& step, Tally& tally) {
    if (!observed) return;
    ++tally.observed;
    if (step.forecast.variance == table.floor) ++tally.floored;
    if (step.update.verdict.alpha < 1) ++tally.clamped, tally.rejected += step.update.verdict.share == 0;
  }

  const Problem& problem_;
  std::vector<int> slots_;
  std::vector<double> y_;
  int count_ = 0;
  Eigen::Array<double, lanes, Dynamic> spreads_;
  Scalar misfit_ = 0.0;
  Scratch<S> scratch_;
  Forecast<S> forecast_bar_;
  Extras<S> extras_;
};

}  // namespace macroir
