// Filters whole sweeps for one parameter vector, block by block, forwards and in reverse.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "macroir/filter/evaluator.hpp"
#include "macroir/filter/filter.hpp"
#include "macroir/kinetics/initial.hpp"

namespace macroir {

template <class Observation>
class Sweeps final : public Evaluator {
  static_assert(can_filter_sweeps<Observation>());
  using S = typename Observation::Shape;
  using Tables = typename Observation::Tables;

 public:
  explicit Sweeps(const Problem& problem)
      : problem_(problem),
        plan_(problem.plan),
        K_(problem.states()),
        kinetics_(problem.scheme, problem.layout().stimuli),
        initial_(problem.scheme),
        observation_(problem, kinetics_),
        filter_(problem, observation_),
        belief_(observation_.blank()),
        bar_(belief_) {}

  void set_parameters(const double* parameters, Purpose purpose) override {
    purpose_ = purpose;
    table_sets_ = std::max(table_sets_, table_sets(purpose));
    initial_.forget();
    window_ = -1;
    tables_bar_ = nullptr;
    kinetics_.set_parameters(parameters);
  }

  Tally sweeps(int first, int end, double* gradient, Interrupt& interrupt) override {
    Tally total;
    for (int sweep = first; sweep < end; ++sweep) {
      const std::size_t from = plan_.first_block[sweep], to = plan_.first_block[sweep + 1];
      begin(sweep, interrupt);
      total += gradient ? forward(sweep, from, to, to, interrupt) : value(sweep, from, to, interrupt);
      if (gradient) {
        bar_.set_zero();
        reverse(sweep, from, to, interrupt);
        begin_rev(sweep);
      }
    }
    if (gradient) finish_gradient(gradient, interrupt);
    return total;
  }

  Tally advance(PlainBelief& carried, Interrupt& interrupt) override {
    if (carried.occupancy.empty())
      begin(0, interrupt);
    else
      observation_.read(carried, belief_);
    const Tally tally = value(0, 0, plan_.first_block[1], interrupt);
    observation_.write(belief_, carried);
    return tally;
  }

  Tally trace(int sweep, const Trace& out, std::int64_t row, Interrupt& interrupt) override {
    reserve_tape(1);
    begin(sweep, interrupt);
    Tally tally;
    for (std::size_t b = plan_.first_block[sweep]; b < plan_.first_block[sweep + 1]; ++b) {
      const Block& block = plan_.blocks[b];
      score(sweep, b, tape_.data(), tally, interrupt);
      for (int i = 0; i < block.count; ++i) {
        const int level = block.first + i == 0 ? start_level(sweep) : -1;
        write(i, {row++, block.window, filter_.slot(i), level, filter_.observed(i)}, out, interrupt);
      }
    }
    return tally;
  }

  // Runs two beliefs through the middle of the sweep until they agree: its first, and one with every state
  // equally occupied. If they never do, this has cost a sixteenth of a value.
  RunIn probe(const Segment& segment, Interrupt& interrupt) override {
    const int sweep = segment.first_sweep;
    const std::size_t blocks = plan_.first_block[sweep + 1] - segment.first_block;
    const std::size_t most = std::min(blocks / 32, (segment.end_block - segment.first_block) / 12);
    begin(sweep, interrupt);
    Belief<S> other = belief_;
    observation_.start(Eigen::VectorXd::Constant(K_, 1.0 / K_), start_level(sweep), other);
    for (std::size_t count = 1; count <= most; ++count) {
      Tally ignored;
      for (int both = 0; both < 2; ++both) {
        run(sweep, segment.first_block + blocks / 2 + count, nullptr, ignored, interrupt);
        std::swap(belief_, other);
      }
      FlatBelief guess = flatten(belief_, problem_);
      // Other places may forget more slowly than this one.
      if (beliefs_agree(problem_, guess, flatten(other, problem_)))
        return {count + count / 2 + 1, std::move(guess)};
    }
    return {};
  }

  void run(const Segment& segment, const Ends& ends, SegmentResult& out, Interrupt& interrupt) override {
    const bool reverses = purpose_ == Purpose::gradient;
    out.gradient.resize(reverses ? problem_.parameters() : 0);
    if (segment.cut)
      run_piece(segment, ends, out, interrupt);
    else
      out.tally =
          sweeps(segment.first_sweep, segment.end_sweep, reverses ? out.gradient.data() : nullptr, interrupt);
    out.has_value = true;
    out.has_gradient = reverses;
  }

  std::size_t bytes() const override {
    const std::size_t eigenbases =
        problem_.tries_eigenbasis()
            ? std::min(problem_.layout().levels * problem_.bytes(17), default_cache_bytes)
            : 0;
    return table_sets_ * problem_.table_bytes() + eigenbases +
           (tape_.size() + checkpoints_.size()) * problem_.bytes(1);
  }

  // Making the tape of a large scheme takes a fifth as long as a gradient, and the recordings of one fit can
  // all use the same.
  void inherit(Workspace& replaced) override {
    auto* const other = dynamic_cast<Sweeps*>(&replaced);
    if (other && other->K_ == K_ && other->belief_.states() == belief_.states() &&
        other->belief_.unconditioned.size() == belief_.unconditioned.size())
      tape_.swap(other->tape_);
  }

 private:
  // A gradient adds adjoints and transposes. An amplifier has tables for each component of the variance.
  int table_sets(Purpose purpose) const {
    if (purpose == Purpose::gradient) return 3;
    return purpose == Purpose::trace && !problem_.plain_average() ? 6 : 1;
  }

  double channels() const { return kinetics_[problem_.scheme.channels]; }
  int start_level(int sweep) const { return problem_.layout().sweeps[sweep].start_level; }

  void begin(int sweep, Interrupt& interrupt) {
    const int level = start_level(sweep);
    tables_of(plan_.blocks[plan_.first_block[sweep]].window, interrupt);  // an instrument starts from them
    observation_.start(initial_.occupancy(kinetics_, level), level, belief_);
  }

  // Call this after reverse() has reached the start of the sweep.
  void begin_rev(int sweep) {
    initial_.occupancy_rev(kinetics_, observation_.start_rev(checkpoints_[0], start_level(sweep), bar_));
  }

  void finish_gradient(double* gradient, Interrupt& interrupt) {
    finish_window(interrupt);
    kinetics_.set_parameters_rev(gradient);
    for (int p = 0; p < problem_.parameters(); ++p)
      if (!std::isfinite(gradient[p])) throw Failure(Cause::gradient, gradient[p], -1, p);
  }

  void run_piece(const Segment& segment, const Ends& ends, SegmentResult& out, Interrupt& interrupt) {
    const int sweep = segment.first_sweep;
    const std::size_t from = segment.first_block, to = segment.end_block, extra = ends.run_in.blocks;
    const bool begins = from == plan_.first_block[sweep];
    if (begins)
      begin(sweep, interrupt);
    else
      unflatten(ends.start ? *ends.start : ends.run_in.guess, problem_, belief_);
    if (!begins && !ends.start)
      value(sweep, from - std::min(extra, from - plan_.first_block[sweep]), from, interrupt);
    out.start = flatten(belief_, problem_);
    if (purpose_ != Purpose::gradient) {
      out.tally = value(sweep, from, to, interrupt);
      out.end = flatten(belief_, problem_);
      return;
    }

    const std::size_t beyond = ends.end_bar ? to : std::min(to + extra, plan_.first_block[sweep + 1]);
    out.tally = forward(sweep, from, to, beyond, interrupt);
    if (ends.end_bar)
      unflatten(*ends.end_bar, problem_, bar_);
    else
      bar_.set_zero();
    if (beyond > to) {
      reverse(sweep, to, beyond, interrupt);
      belief_ = checkpoints_[stretch_at(to)];
      tables_bar_ = nullptr;
      kinetics_.zero_adjoints();  // those intervals count in the next piece
    }
    out.end = flatten(belief_, problem_);
    out.end_bar = flat_adjoint(belief_);
    reverse(sweep, from, to, interrupt);
    out.start_bar = flat_adjoint(checkpoints_[0]);
    if (begins) begin_rev(sweep);
    finish_gradient(out.gradient.data(), interrupt);
  }

  // Without the terms that have no effect on the gradient, and that differ with the lengths of the blocks.
  FlatBelief flat_adjoint(const Belief<S>& belief) {
    Belief<S> bar = bar_;
    observation_.restore_invariants_rev(belief, bar);
    return flatten(bar, problem_);
  }

  Tally value(int sweep, std::size_t from, std::size_t to, Interrupt& interrupt) {
    Tally tally;
    for (std::size_t b = from; b < to; ++b) score(sweep, b, nullptr, tally, interrupt);
    return tally;
  }

  // Reverse mode with checkpointing, since a tape of a whole sweep may not fit in memory. The forward pass
  // keeps only the belief at the start of each stretch. The reverse pass runs each stretch forwards again to
  // fill the tape, except for the last, which was taped the first time. Blocks from `to` on are not counted.
  Tally forward(int sweep, std::size_t from, std::size_t to, std::size_t beyond, Interrupt& interrupt) {
    cut_stretches(from, to, beyond);
    const std::size_t last = stretches_.size() - 2;
    Tally tally, ignored;
    for (std::size_t s = 0; s <= last; ++s) {
      if (s == checkpoints_.size()) checkpoints_.push_back(belief_);
      checkpoints_[s] = belief_;
      Step<S>* steps = tape_.data();
      for (std::size_t b = stretches_[s]; b < stretches_[s + 1]; ++b) {
        score(sweep, b, s == last ? steps : nullptr, b < to ? tally : ignored, interrupt);
        if (s == last) steps += plan_.blocks[b].count;
      }
    }
    return tally;
  }

  void reverse(int sweep, std::size_t from, std::size_t to, Interrupt& interrupt) {
    for (std::size_t s = stretch_at(to), first = stretch_at(from); s-- > first;)
      stretch_rev(sweep, s, s + 2 == stretches_.size(), interrupt);
  }

  std::size_t stretch_at(std::size_t block) const {
    return std::size_t(std::lower_bound(stretches_.begin(), stretches_.end(), block) - stretches_.begin());
  }

  // The tables of a window, by slot. Only one window's are held at a time.
  const Tables* tables_of(int window, Interrupt& interrupt) {
    if (window != window_) {
      finish_window(interrupt);
      window_ = -1;  // in case building fails
      tables_ = observation_.build(window, purpose_, interrupt);
      window_ = window;
    }
    return tables_;
  }

  // Passes the adjoints of the held tables, if there are any, on to the rate program.
  void finish_window(Interrupt& interrupt) {
    if (tables_bar_) observation_.build_rev(window_, interrupt);
    tables_bar_ = nullptr;
  }

  void run(int sweep, std::size_t b, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    const Block& block = plan_.blocks[b];
    filter_.load(problem_.layout().sweeps[sweep], block);
    filter_.run(tables_of(block.window, interrupt), channels(), belief_, tape, tally);
    interrupt.tick(block.count * problem_.step_work());
  }

  void score(int sweep, std::size_t b, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    run(sweep, b, tape, tally, interrupt);
    tally.loglik += filter_.loglik()[0];
    if (!std::isfinite(tally.loglik))
      throw Failure(Cause::not_finite, tally.loglik, -1, sweep,
                    plan_.blocks[b].first + filter_.first_bad_interval());
  }

  void stretch_rev(int sweep, std::size_t s, bool taped, Interrupt& interrupt) {
    Step<S>* steps = tape_.data();
    Tally ignored;
    if (!taped) belief_ = checkpoints_[s];
    for (std::size_t b = stretches_[s]; b < stretches_[s + 1]; steps += plan_.blocks[b++].count)
      if (!taped) run(sweep, b, steps, ignored, interrupt);
    for (std::size_t b = stretches_[s + 1]; b-- > stretches_[s];) {
      const Block& block = plan_.blocks[b];
      steps -= block.count;
      filter_.load(problem_.layout().sweeps[sweep], block);
      const Tables* tables = tables_of(block.window, interrupt);
      if (!tables_bar_) tables_bar_ = observation_.zeroed_adjoints(window_);
      filter_.run_rev(tables, observation_.transposes(), channels(), steps, bar_, tables_bar_,
                      kinetics_.bar(problem_.scheme.channels));
      interrupt.tick(2 * block.count * problem_.step_work());
    }
  }

  // Divides blocks into stretches for forward(). Small schemes get short stretches, so that the tape
  // stays in the processor's cache. For large ones, running a step again costs more than fetching it from
  // memory, so a sweep is taped whole if it fits. If the checkpoints would take too much memory, stretches
  // grow, up to the square root of the sweep's length. No stretch spans two windows, or the block `stop`.
  void cut_stretches(std::size_t first, std::size_t stop, std::size_t end) {
    constexpr double budget = 32 << 20;
    const double blocks = double(end - first), step_bytes = double(problem_.bytes(1));
    const bool whole = blocks * plan_.block_length * step_bytes <= (S::fixed ? 1 << 20 : budget);
    const auto length = std::size_t(
        whole ? blocks
              : std::ceil(std::min(blocks * step_bytes / budget, std::sqrt(blocks / plan_.block_length))));
    reserve_tape(length);
    stretches_.assign(1, first);
    for (std::size_t b = first + 1; b < end; ++b)
      if (b - stretches_.back() == length || b == stop ||
          plan_.blocks[b].window != plan_.blocks[b - 1].window)
        stretches_.push_back(b);
    stretches_.push_back(end);
  }

  void reserve_tape(std::size_t blocks) {
    if (tape_.size() <= blocks * plan_.block_length)
      tape_.resize(blocks * plan_.block_length + 1, Step<S>(belief_, K_));
  }

  // Copies step i of the tape to a row of the trace.
  void write(int i, const Position& at, const Trace& out, Interrupt& interrupt) {
    const std::int64_t row = at.row;
    const Step<S>& step = tape_[i];
    const Damping<double>& damping = step.update.damping;
    out.mean[row] = step.forecast.mean;
    out.variance[row] = step.forecast.variance;
    out.loglik[row] = loglik(step.update.score);
    out.alpha[row] = damping.alpha;
    out.inflation[row] = inflation(damping);
    out.converged[row] = step.extras.converged;
    out.rejected[row] = is_rejected(damping, problem_.options);
    observation_.describe(step, tape_[i + 1].belief, at, out, interrupt);
  }

  const Problem& problem_;
  const Plan& plan_;
  int K_;
  Kinetics kinetics_;
  Initial initial_;
  Observation observation_;
  Filter<Observation> filter_;
  Purpose purpose_ = Purpose::value;
  int table_sets_ = 1;  // the most that any call has needed
  int window_ = -1;     // whose tables are built
  const Tables* tables_ = nullptr;
  Tables* tables_bar_ = nullptr;  // null until a reverse step adds to them
  Belief<S> belief_;
  std::vector<Step<S>> tape_;
  std::vector<std::size_t> stretches_;  // the first block of each, and then the end
  std::vector<Belief<S>> checkpoints_;
  Belief<S> bar_;
};

}  // namespace macroir
