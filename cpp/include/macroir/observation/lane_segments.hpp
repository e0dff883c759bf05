// Filters a Segment for one parameter vector. Each SIMD lane takes a sweep or a share of
// one.
//
// The lanes keep one clock, which is zero where each one's own intervals begin. A lane that is outside its
// sweep sees no current, so it scores nothing and its adjoint stays zero.
#pragma once

#include <array>
#include <vector>

#include "macroir/filter/evaluator.hpp"
#include "macroir/filter/filter.hpp"
#include "macroir/kinetics/initial.hpp"
#include "macroir/observation/lane_tables.hpp"

namespace macroir {

template <class Observation, class LaneStep>
class LaneSegments final : public SegmentEvaluator {
  using S = typename LaneStep::Shape;
  using Single = typename Observation::Shape;
  static constexpr int lanes = Lanes::size;

 public:
  explicit LaneSegments(const Problem& problem)
      : problem_(problem),
        plan_(problem.plan),
        K_(problem.state_size()),
        stride_(std::clamp(int((512 << 10) / step_bytes()), 8, plan_.block_length)),
        kinetics_(problem.scheme, problem.plan.grid.stimuli),
        initial_(problem.scheme),
        single_(problem, kinetics_),
        step_(problem),
        filter_(problem, step_),
        tables_(step_.blank_tables()),
        tables_bar_(tables_),
        transposes_(int(tables_.P.rows())),
        belief_(step_.blank()),
        bar_(belief_),
        one_(single_.blank()),
        one_bar_(one_) {}

  void set_parameters(const double* parameters, Purpose purpose) override {
    reverses_ = purpose == Purpose::gradient;
    initial_.forget();
    kinetics_.set_parameters(parameters);
  }

  void run(const Segment& segment, const Ends& ends, SegmentResult& out, Interrupt& interrupt) override {
    single_tables_ = single_.build(0, Purpose::value, interrupt);
    if (reverses_) single_bars_ = single_.zeroed_adjoints(0);
    out.has_value = true;
    out.has_gradient = reverses_;
    if (segment.cut)
      run_piece(segment, ends.run_in, out, interrupt);
    else
      for (int first = segment.first_sweep; first < segment.end_sweep; first += lanes)
        run_sweeps(first, std::min(first + lanes, segment.end_sweep), out, interrupt);
    if (!out.has_gradient) return;
    single_.build_rev(0, interrupt);
    single_.finish_rev(interrupt);
    out.gradient.resize(problem_.parameters());
    kinetics_.set_parameters_rev(out.gradient.data());
  }

  std::size_t bytes() const override {
    const std::size_t beliefs = tape_.size() + checkpoints_.size() + spare_checkpoints_.size();
    return (single_bars_ ? 3 : 1) * problem_.table_bytes() + (beliefs + 8) * step_bytes();
  }

 private:
  std::size_t step_bytes() const { return (K_ + 7) * K_ * sizeof(Lanes); }

  void run_sweeps(int first, int end, SegmentResult& out, Interrupt& interrupt) {
    std::int64_t length = 0;
    for (int lane = 0; lane < lanes; ++lane) {
      const int sweep = std::min(first + lane, end - 1);
      const std::int64_t size = problem_.layout().sweeps[sweep].current.size;
      cursors_[lane] = {sweep, first + lane < end ? 0 : size};  // a spare lane begins past the end
      length = std::max(length, size);
      begin(lane);
    }
    forward(0, length, reverses_, &out.tally, interrupt);
    if (!reverses_) return;
    bar_.set_zero();
    reverse(0, length, true, interrupt);
    for (int lane = 0; lane < end - first; ++lane) begin_rev(lane);
  }

  void run_piece(const Segment& segment, const RunIn& run_in, SegmentResult& out, Interrupt& interrupt) {
    const std::int64_t first = plan_.blocks[segment.first_block].first;
    const auto length =
        std::int64_t((segment.end_block - segment.first_block + lanes - 1) / lanes) * plan_.block_length;
    const auto extra = std::int64_t(run_in.blocks) * plan_.block_length;
    unflatten(run_in.guess, problem_, one_);
    for (int lane = 0; lane < lanes; ++lane) {
      cursors_[lane] = {segment.first_sweep, first + lane * length};
      set_lane(belief_, lane, one_);
    }
    forward(-extra, 0, false, nullptr, interrupt);
    if (first == 0) begin(0);
    const auto starts = flat_lanes(belief_);
    forward(0, length, reverses_, &out.tally, interrupt);
    const auto stops = flat_lanes(belief_);
    out.start = starts.front();
    out.end = stops.back();
    for (int lane = 1; lane < lanes; ++lane)
      out.has_value &= beliefs_agree(problem_, stops[lane - 1], starts[lane]);
    if (!(out.has_gradient &= out.has_value)) return;

    std::swap(checkpoints_, spare_checkpoints_);
    forward(length, length + extra, true, nullptr, interrupt);
    bar_.set_zero();
    reverse(length, length + extra, false, interrupt);
    const auto end_bars = flat_adjoints();
    std::swap(checkpoints_, spare_checkpoints_);
    reverse(0, length, true, interrupt);
    if (first == 0) begin_rev(0);
    const auto start_bars = flat_adjoints();
    out.start_bar = start_bars.front();
    out.end_bar = end_bars.back();
    for (int lane = 1; lane < lanes; ++lane)
      out.has_gradient &= adjoints_agree(problem_, starts[lane], start_bars[lane], end_bars[lane - 1]);
  }

  int start_level(int lane) const { return problem_.layout().sweeps[cursors_[lane].sweep].start_level; }

  void begin(int lane) {
    single_.start(initial_.occupancy(kinetics_, start_level(lane)), start_level(lane), one_);
    set_lane(belief_, lane, one_);
  }

  void begin_rev(int lane) {
    single_.start(initial_.occupancy(kinetics_, start_level(lane)), start_level(lane), one_);
    get_lane(bar_, lane, one_bar_);
    initial_.occupancy_rev(kinetics_, single_.start_rev(one_, start_level(lane), one_bar_));
  }

  std::array<FlatBelief, lanes> flat_lanes(const Belief<S>& belief) {
    std::array<FlatBelief, lanes> out;
    for (int lane = 0; lane < lanes; ++lane) {
      get_lane(belief, lane, one_);
      out[lane] = flatten(one_, problem_);
    }
    return out;
  }

  // After reverse(), without the terms that have no effect on the gradient.
  std::array<FlatBelief, lanes> flat_adjoints() {
    step_.restore_invariants_rev(checkpoints_[0], bar_);
    return flat_lanes(bar_);
  }

  // The number of steps between checkpoints: few enough for the tape to stay in the processor's cache, unless
  // the checkpoints would then take too much memory.
  std::int64_t spacing(std::int64_t steps) const {
    const double strides = double(steps) / stride_, bytes = double((K_ + 2) * K_ * sizeof(Lanes));
    return stride_ * std::int64_t(1 + std::min(strides * bytes / (16 << 20), std::sqrt(strides / stride_)));
  }

  // Takes the belief from time `from` to `to`, and keeps checkpoints if it is `to_reverse`.
  void forward(std::int64_t from, std::int64_t to, bool to_reverse, Tally* tally, Interrupt& interrupt) {
    const std::int64_t apart = spacing(to - from);
    if (to_reverse)
      checkpoints_.resize(std::max<std::size_t>(checkpoints_.size(), (to - from) / apart + 1), belief_);
    for (std::int64_t time = from; time < to; time += apart) {
      if (to_reverse) checkpoints_[(time - from) / apart] = belief_;
      steps(time, std::min(time + apart, to), nullptr, tally, interrupt);
    }
  }

  // Takes the adjoint back from `to` to `from`. Only if it `counts` does it add to the gradient.
  void reverse(std::int64_t from, std::int64_t to, bool counts, Interrupt& interrupt) {
    const std::int64_t apart = spacing(to - from);
    if (std::int64_t(tape_.size()) <= apart) tape_.resize(apart + 1, Step<S>(belief_, K_));
    Lanes N_bar = 0.0;
    tables_bar_.set_zero();
    bar_slots_.fill(-1);
    for (std::int64_t c = (to - from - 1) / apart; c >= 0; --c) {
      const std::int64_t first = from + c * apart, end = std::min(first + apart, to);
      belief_ = checkpoints_[c];
      steps(first, end, tape_.data(), nullptr, interrupt);
      for (std::int64_t time = end; !counts_.empty(); counts_.pop_back()) {
        time -= counts_.back();
        load(time, counts_.back());
        for (int lane = 0; lane < lanes; ++lane)
          if (bar_slots_[lane] != cursors_[lane].slot) {
            if (counts) pass_adjoint(lane);
            bar_slots_[lane] = cursors_[lane].slot;
            set_lane(transposes_, lane, single_.transposes()[cursors_[lane].slot]);
          }
        filter_.run_rev(&tables_, &transposes_, channels(), &tape_[time - first], bar_, &tables_bar_, N_bar);
      }
    }
    if (!counts) return;
    for (int lane = 0; lane < lanes; ++lane) pass_adjoint(lane);
    kinetics_.bar(problem_.scheme.channels) += N_bar.sum();
  }

  void pass_adjoint(int lane) {
    if (bar_slots_[lane] >= 0) move_lane(tables_bar_, lane, single_bars_[bar_slots_[lane]]);
  }

  // Runs the filter in stretches within which no lane's tables change, and lists their lengths in counts_.
  void steps(std::int64_t from, std::int64_t to, Step<S>* tape, Tally* tally, Interrupt& interrupt) {
    counts_.clear();
    for (std::int64_t time = from; time < to; time += counts_.back()) {
      counts_.push_back(load(time, int(std::min(to - time, stride_ - (time - from) % stride_))));
      Tally ignored;
      filter_.run(&tables_, channels(), belief_, tape ? tape + (time - from) : nullptr,
                  tally ? *tally : ignored);
      if (tally) tally->loglik += filter_.loglik().sum();
    }
    interrupt.tick(double(to - from) * problem_.step_work() * lanes);
  }

  // Loads each lane's tables and currents for up to `count` steps, and returns how many.
  int load(std::int64_t time, int count) {
    for (int lane = 0; lane < lanes; ++lane) {
      LaneCursor& cursor = cursors_[lane];
      if (cursor.seek(problem_, time)) set_lane(tables_, lane, single_tables_[cursor.slot]);
      count = int(std::min<std::int64_t>(count, cursor.end - time));
    }
    for (int lane = 0; lane < lanes; ++lane)
      filter_.load_lane(lane, problem_.layout().sweeps[cursors_[lane].sweep].current,
                        cursors_[lane].origin + time, count);
    return count;
  }

  double channels() const { return kinetics_[problem_.scheme.channels]; }

  const Problem& problem_;
  const Plan& plan_;
  int K_;
  std::int64_t stride_;  // the longest stretch
  bool reverses_ = false;
  Kinetics kinetics_;
  Initial initial_;
  Observation single_;  // builds the tables that the lanes copy
  const typename Observation::Tables* single_tables_ = nullptr;
  typename Observation::Tables* single_bars_ = nullptr;
  LaneStep step_;
  Filter<LaneStep> filter_;
  std::array<LaneCursor, lanes> cursors_;
  std::array<int, lanes> bar_slots_;  // whose adjoints each lane of tables_bar_ holds
  typename LaneStep::Tables tables_, tables_bar_;
  Transposes<S> transposes_;
  Belief<S> belief_, bar_;
  Belief<Single> one_, one_bar_;
  std::vector<Belief<S>> checkpoints_, spare_checkpoints_;
  std::vector<Step<S>> tape_;
  std::vector<int> counts_;
};

}  // namespace macroir
