// Filters whole sweeps for several parameter vectors together, one in each SIMD lane.
#pragma once

#include <map>
#include <vector>

#include "macroir/filter/evaluator.hpp"
#include "macroir/filter/filter.hpp"
#include "macroir/kinetics/initial.hpp"
#include "macroir/observation/lane_tables.hpp"

namespace macroir {

// The tables are computed for one parameter set at a time and interleaved, so the plan must have one window.
template <class Observation, class LaneStep>
class LaneSweeps final : public LaneEvaluator {
  using S = typename LaneStep::Shape;

 public:
  explicit LaneSweeps(const Problem& problem)
      : problem_(problem),
        kinetics_(problem.scheme, problem.plan.grid.stimuli),
        initial_(problem.scheme),
        single_(problem, kinetics_),
        step_(problem),
        filter_(problem, step_),
        tables_(Observation::plain ? problem.plan.slots : problem.plan.intervals, step_.blank_tables()),
        belief_(step_.blank()),
        one_(single_.blank()) {
    for (const Sweep& sweep : problem.layout().sweeps) starts_.try_emplace(sweep.start_level, belief_);
  }

  void values(const double* parameters, int rows, int first, int end, double* loglik, std::size_t stride,
              Interrupt& interrupt) override {
    bool failed[Lanes::size] = {};
    for (int lane = 0; lane < rows; ++lane) {
      try {
        fill(lane, parameters + std::size_t(lane) * problem_.parameters(), interrupt);
      } catch (const Failure&) {
        failed[lane] = true;  // this lane runs on old tables, which cannot affect the other lanes
      }
    }
    for (int sweep = first; sweep < end; ++sweep) {
      const auto total = run(sweep, interrupt);
      for (int lane = 0; lane < rows; ++lane)
        loglik[lane * stride + sweep - first] =
            failed[lane] || !std::isfinite(total[lane]) ? -HUGE_VAL : total[lane];
    }
  }

  std::size_t bytes() const override {
    return (1 + Lanes::size) * problem_.table_bytes() + Lanes::size * starts_.size() * problem_.bytes(1);
  }

 private:
  // Puts one parameter set's tables and first beliefs in a lane.
  void fill(int lane, const double* parameters, Interrupt& interrupt) {
    initial_.forget();
    kinetics_.set_parameters(parameters);
    channels_.set(lane, kinetics_[problem_.scheme.channels]);
    const auto* const single = single_.build(0, Purpose::value, interrupt);
    const std::vector<int>& intervals = problem_.plan.windows[0].channels.intervals;
    for (int k = 0; k < int(intervals.size()); ++k) {
      const int slot = Observation::plain ? intervals[k] : k;
      set_lane(tables_[slot], lane, single[slot]);
    }
    for (auto& [level, start] : starts_) {
      single_.start(initial_.occupancy(kinetics_, level), level, one_);
      set_lane(start, lane, one_);
    }
  }

  Eigen::Array<double, Lanes::size, 1> run(int sweep, Interrupt& interrupt) {
    const Plan& plan = problem_.plan;
    Eigen::Array<double, Lanes::size, 1> total = Eigen::Array<double, Lanes::size, 1>::Zero();
    Tally ignored;
    belief_ = starts_.at(problem_.layout().sweeps[sweep].start_level);
    for (std::size_t b = plan.first_block[sweep]; b < plan.first_block[sweep + 1]; ++b) {
      filter_.load(problem_.layout().sweeps[sweep], plan.blocks[b]);
      filter_.run(tables_.data(), channels_, belief_, nullptr, ignored);
      total += filter_.loglik();
      interrupt.tick(problem_.step_work() * Lanes::size * plan.blocks[b].count);
    }
    return total;
  }

  const Problem& problem_;
  Kinetics kinetics_;
  Initial initial_;
  Observation single_;  // builds the tables of one parameter set
  LaneStep step_;
  Filter<LaneStep> filter_;
  std::vector<typename LaneStep::Tables> tables_;
  std::map<int, Belief<S>> starts_;  // by level
  Belief<S> belief_;
  Belief<typename Observation::Shape> one_;
  Lanes channels_ = 1.0;
};

}  // namespace macroir
