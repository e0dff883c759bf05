// Filters whole sweeps of plain averages for several parameter vectors together, one in each SIMD lane.
#pragma once

#include <vector>

#include "macroir/filter/evaluator.hpp"
#include "macroir/filter/filter.hpp"
#include "macroir/kinetics/initial.hpp"
#include "macroir/observation/lane_tables.hpp"

namespace macroir {

// The tables are computed for one parameter set at a time and interleaved, so the plan must have one window.
template <int Size>
class LaneSweeps final : public LaneEvaluator {
  using S = Shape<Size, Lanes>;

 public:
  explicit LaneSweeps(const Problem& problem)
      : problem_(problem),
        kinetics_(problem.scheme, problem.layout().stimuli),
        initial_(problem.scheme),
        single_(problem, kinetics_),
        step_(problem),
        filter_(problem, step_),
        tables_(problem.plan.slots, Tables<S>(problem.states())),
        starts_(problem.sweeps(), S::vector(problem.states())),
        belief_(problem.states()) {}

  void values(const double* parameters, int rows, int first, int end, double* loglik, std::size_t stride,
              Interrupt& interrupt) override {
    bool failed[Lanes::size] = {};
    for (int lane = 0; lane < rows; ++lane) {
      try {
        fill(lane, parameters + std::size_t(lane) * problem_.parameters(), first, end, interrupt);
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
    return problem_.table_bytes() + Lanes::size * (tables_.size() * problem_.bytes(2) +
                                                   starts_.size() * problem_.states() * sizeof(double));
  }

 private:
  // Puts one parameter set's tables and initial occupancies in a lane.
  void fill(int lane, const double* parameters, int first, int end, Interrupt& interrupt) {
    initial_.forget();
    kinetics_.set_parameters(parameters);
    channels_.set(lane, kinetics_[problem_.scheme.channels]);
    for (int sweep = first; sweep < end; ++sweep) {
      const auto& occupancy = initial_.occupancy(kinetics_, problem_.layout().sweeps[sweep].start_level);
      for (int i = 0; i < problem_.states(); ++i) starts_[sweep][i].set(lane, occupancy[i]);
    }
    const Tables<Shape<Size>>* single = single_.build(0, Purpose::value, interrupt);
    for (int slot : problem_.plan.windows[0].channels.intervals) set_lane(tables_[slot], lane, single[slot]);
  }

  Eigen::Array<double, Lanes::size, 1> run(int sweep, Interrupt& interrupt) {
    const Plan& plan = problem_.plan;
    Eigen::Array<double, Lanes::size, 1> total = Eigen::Array<double, Lanes::size, 1>::Zero();
    Tally ignored;
    belief_.mu = starts_[sweep];
    start(belief_);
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
  PlainAverage<Shape<Size>> single_;  // builds the tables of one parameter set
  PlainStep<S> step_;
  Filter<PlainStep<S>> filter_;
  std::vector<Tables<S>> tables_;
  std::vector<typename S::Vector> starts_;
  Belief<S> belief_;
  Lanes channels_ = 1.0;
};

}  // namespace macroir
