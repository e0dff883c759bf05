// Copies tables and beliefs between one SIMD lane and their plain types, and finds a lane's place in a sweep.
#pragma once

#include <limits>

#include "macroir/observation/amplifier_step.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir {

// Each of these calls f(lanes, plain) for every pair of entries that the filter's steps use.
template <class A, class B, class F>
void for_entries_of_tables(A& lanes, B& plain, const F& f) {
  for (Eigen::Index i = 0; i < plain.P.rows(); ++i) {
    for (Eigen::Index j = 0; j < plain.P.rows(); ++j) {
      f(lanes.P(i, j), plain.P(i, j));
      f(lanes.G(i, j), plain.G(i, j));
    }
    f(lanes.gamma[i], plain.gamma[i]);
    f(lanes.h[i], plain.h[i]);
  }
  f(lanes.baseline, plain.baseline);
  f(lanes.noise, plain.noise);
  f(lanes.floor, plain.floor);
  if constexpr (!std::is_same_v<std::remove_const_t<A>, Tables<typename A::Shape>>) {  // an amplifier's
    const Eigen::Index width = lanes.drift.size(), plain_width = plain.drift.size();
    for (Eigen::Index j = 0; j < plain.P.rows(); ++j) {
      f(lanes.drift[j], plain.drift[j]);
      f(lanes.coupling[j], plain.coupling[j]);
      for (Eigen::Index a = 0; a * width < lanes.instrument_noise.size(); ++a) {
        const Eigen::Index at = a * width + j, plain_at = a * plain_width + j;
        f(lanes.instrument_noise[at], plain.instrument_noise[plain_at]);
        for (Eigen::Index i = 0; at < lanes.channel_noise.cols() && i < lanes.channel_noise.rows(); ++i)
          f(lanes.channel_noise(i, at), plain.channel_noise(i, plain_at));
      }
    }
  }
}

template <class A, class B, class F>
void for_entries_of_belief(A& lanes, B& plain, const F& f) {
  for (int i = 0; i < plain.states(); ++i) {
    for (int j = 0; j < plain.states(); ++j) f(lanes.D(i, j), plain.D(i, j));
    f(lanes.mu[i], plain.mu[i]);
    f(lanes.unconditioned[i], plain.unconditioned[i]);
  }
}

template <class LaneTables, class PlainTables>
MACROIR_OUTLINE void set_lane(LaneTables& to, int lane, const PlainTables& from) {
  for_entries_of_tables(to, from, [=](Lanes& entry, double x) { entry.set(lane, x); });
}

// Adds a lane of adjoints to plain ones, and leaves it zero.
template <class LaneTables, class PlainTables>
MACROIR_OUTLINE void move_lane(LaneTables& from, int lane, PlainTables& to) {
  for_entries_of_tables(from, to, [=](Lanes& entry, double& x) {
    x += entry.get(lane);
    entry.set(lane, 0);
  });
}

template <class S, class Plain>
MACROIR_OUTLINE void set_lane(Transposes<S>& to, int lane, const Transposes<Plain>& from) {
  for (Eigen::Index i = 0; i < from.P.rows(); ++i)
    for (Eigen::Index j = 0; j < from.P.rows(); ++j) {
      to.P(i, j).set(lane, from.P(i, j));
      to.G(i, j).set(lane, from.G(i, j));
    }
}

template <class S, class Plain>
MACROIR_OUTLINE void set_lane(Belief<S>& to, int lane, const Belief<Plain>& from) {
  for_entries_of_belief(to, from, [=](Lanes& entry, double x) { entry.set(lane, x); });
}

template <class S, class Plain>
MACROIR_OUTLINE void get_lane(const Belief<S>& from, int lane, Belief<Plain>& to) {
  to.set_zero();
  for_entries_of_belief(from, to, [=](const Lanes& entry, double& x) { x = entry.get(lane); });
}

// Where a lane is, in a plan with one window. At a given time it is at interval origin + time of its sweep.
struct LaneCursor {
  int sweep = 0;
  std::int64_t origin = 0;
  int slot = -1;                    // of the run that it is in
  std::int64_t first = 0, end = 0;  // the times between which that run lasts

  // Returns whether the slot has changed. The first and the last run go on beyond the sweep.
  bool seek(const Problem& problem, std::int64_t time) {
    if (first <= time && time < end) return false;
    const Layout& layout = problem.layout();
    const Sweep& lane_sweep = layout.sweeps[sweep];
    const std::int64_t at = std::clamp<std::int64_t>(origin + time, 0, lane_sweep.current.size - 1);
    const Block& block =
        problem.plan.blocks[problem.plan.first_block[sweep] + at / problem.plan.block_length];
    std::int64_t run = block.run, start = block.first - block.done;
    while (start + layout.run_length[run] <= at) start += layout.run_length[run++];
    constexpr std::int64_t forever = std::numeric_limits<std::int64_t>::max() / 2;
    first = run == lane_sweep.first_run ? -forever : start - origin;
    end = run + 1 == lane_sweep.end_run ? forever : start + layout.run_length[run] - origin;
    return std::exchange(slot, problem.plan.run_slot[run]) != problem.plan.run_slot[run];
  }
};

}  // namespace macroir
