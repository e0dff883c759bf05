// Takes several parameter vectors through whole sweeps together, one in each vector lane.
#pragma once

#include <vector>

#include "cache.hpp"
#include "evaluator.hpp"
#include "filter.hpp"
#include "initial.hpp"

namespace macroir {

// The tables are computed for one parameter set at a time and interleaved, so the plan must have one window.
template <int K>
class LaneSweeps final : public LaneEvaluator {
  using S = Shape<K, Lanes>;

 public:
  explicit LaneSweeps(const Problem& problem)
      : problem_(problem),
        kinetics_(problem.scheme, problem.protocol),
        initial_(problem.scheme),
        cache_(kinetics_, problem.plan, false),
        filter_(problem),
        tables_(problem.plan.slots, Tables<S>(K)),
        starts_(problem.sweeps(), S::vector(K)),
        belief_(K) {}

  void values(const double* parameters, int rows, int first, int end, double* loglik, std::size_t stride,
              Interrupt& interrupt) override {
    bool failed[Lanes::size] = {};
    for (int lane = 0; lane < rows; ++lane) {
      try {
        fill(lane, parameters + std::size_t(lane) * problem_.parameters(), first, end, interrupt);
      } catch (const Failure&) {
        failed[lane] = true;  // it runs on stale tables, which no other lane can notice
      }
    }
    for (int sweep = first; sweep < end; ++sweep) {
      const auto total = run(sweep, interrupt);
      for (int lane = 0; lane < rows; ++lane)
        loglik[lane * stride + sweep - first] =
            failed[lane] || !std::isfinite(total[lane]) ? -HUGE_VAL : total[lane];
    }
  }

 private:
  void fill(int lane, const double* parameters, int first, int end, Interrupt& interrupt) {
    initial_.forget(), cache_.forget();
    kinetics_.set_parameters(parameters);
    channels_.set(lane, kinetics_[problem_.scheme.channels]);
    for (int sweep = first; sweep < end; ++sweep) {
      const auto& occupancy = initial_.occupancy(kinetics_, problem_.protocol.sweeps[sweep].start_level);
      for (int i = 0; i < K; ++i) starts_[sweep][i].set(lane, occupancy[i]);
    }
    const Tables<Shape<K>>* single = cache_.tables(0, interrupt);
    for (int slot : problem_.plan.windows[0].intervals) {
      const Tables<Shape<K>>& from = single[slot];
      Tables<S>& to = tables_[slot];
      for (int i = 0; i < K; ++i) {
        for (int j = 0; j < K; ++j) to.P(i, j).set(lane, from.P(i, j)), to.G(i, j).set(lane, from.G(i, j));
        to.gamma[i].set(lane, from.gamma[i]), to.h[i].set(lane, from.h[i]);
      }
      to.baseline.set(lane, from.baseline), to.noise.set(lane, from.noise), to.floor.set(lane, from.floor);
    }
  }

  Eigen::Array<double, Lanes::size, 1> run(int sweep, Interrupt& interrupt) {
    const Plan& plan = problem_.plan;
    Eigen::Array<double, Lanes::size, 1> total = Eigen::Array<double, Lanes::size, 1>::Zero();
    Tally ignored;
    belief_.mu = starts_[sweep];
    start(belief_);
    for (std::size_t b = plan.first_block[sweep]; b < plan.first_block[sweep + 1]; ++b) {
      filter_.load(problem_.protocol.sweeps[sweep], plan.blocks[b]);
      filter_.run(tables_.data(), channels_, belief_, nullptr, ignored);
      total += filter_.loglik();
      interrupt.tick(2e3 * plan.blocks[b].count);
    }
    return total;
  }

  const Problem& problem_;
  Kinetics kinetics_;
  Initial initial_;
  Cache<Shape<K>> cache_;
  Filter<S> filter_;
  std::vector<Tables<S>> tables_;
  std::vector<typename S::Vector> starts_;
  Belief<S> belief_;
  Lanes channels_ = 1.0;
};

}  // namespace macroir
