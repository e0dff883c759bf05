// Filters whole sweeps for one parameter vector, block by block, forwards and in reverse.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "macroir/filter/evaluator.hpp"
#include "macroir/filter/shortcuts.hpp"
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
        kinetics_(problem.scheme, problem.plan.grid.stimuli),
        initial_(problem.scheme),
        observation_(problem, kinetics_),
        filter_(problem, observation_),
        belief_(observation_.blank()),
        bar_(belief_) {
    if (Observation::takes_shortcuts && problem.options.is_linear())
      shortcuts_.emplace(problem, observation_, filter_);
  }

  void set_parameters(const double* parameters, Purpose purpose) override {
    purpose_ = purpose;
    table_sets_ = std::max(table_sets_, table_sets(purpose));
    initial_.forget();
    window_ = -1;
    tables_bar_ = nullptr;
    repeats_ = nullptr;
    kinetics_.set_parameters(parameters);
  }

  Tally sweeps(int first, int end, double* gradient, Interrupt& interrupt) override {
    Tally total;
    for (int sweep = first; sweep < end; ++sweep) total += whole(sweep, interrupt);
    if (gradient) finish_gradient(gradient, interrupt);
    return total;
  }

  Tally sweeps_apart(const double* parameters, double* gradients, Interrupt& interrupt) override {
    Tally total;
    const std::size_t size = problem_.parameters();
    for (int sweep = 0; sweep + 1 < problem_.sweeps(); ++sweep) {
      total += whole(sweep, interrupt);
      if (tables_bar_) observation_.rescale_rev(window_);
      if (gradients) write_gradient(gradients + sweep * size);
      kinetics_.set_channels(parameters + (sweep + 1) * size);
      observation_.rescale(window_);
    }
    const int last = problem_.sweeps() - 1;
    return total += sweeps(last, last + 1, gradients ? gradients + last * size : nullptr, interrupt);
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
        run(sweep, plan_.blocks[segment.first_block + blocks / 2 + count], nullptr, ignored, interrupt);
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
    for (const std::vector<int>& set : segment.repeats) {
      repeats_ = &set;
      out.tally += whole(set[0], interrupt);
    }
    if (segment.cut)
      run_piece(segment, ends, out, interrupt);
    else if (repeats_ && reverses)
      finish_gradient(out.gradient.data(), interrupt);
    else if (!repeats_)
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
    return table_sets_ * problem_.table_bytes() + eigenbases + (shortcuts_ ? shortcuts_->bytes() : 0) +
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
  // Blocks that the reverse pass takes together. They are within one window.
  struct Stretch {
    std::size_t first, end;
    bool steady, taped;
  };

  // A gradient adds adjoints and transposes. An amplifier has tables for each component of the variance.
  int table_sets(Purpose purpose) const {
    if (purpose == Purpose::gradient) return 3;
    return purpose == Purpose::trace && !problem_.plain_average() ? 6 : 1;
  }

  double channels() const { return kinetics_[problem_.scheme.channels]; }
  double& channels_bar() { return kinetics_.bar(problem_.scheme.channels); }
  int start_level(int sweep) const { return problem_.layout().sweeps[sweep].start_level; }

  Tally whole(int sweep, Interrupt& interrupt) {
    const std::size_t from = plan_.first_block[sweep], to = plan_.first_block[sweep + 1];
    const bool reverses = purpose_ == Purpose::gradient;
    begin(sweep, interrupt);
    if (repeats_) shortcuts_->start_repeats(*repeats_, belief_, reverses);
    if (!reverses) return value(sweep, from, to, interrupt);
    const Tally tally = forward(sweep, from, to, to, interrupt);
    bar_.set_zero();
    reverse(sweep, from, to, interrupt);
    if (repeats_) shortcuts_->start_repeats_rev(bar_);
    begin_rev(sweep);
    return tally;
  }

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
    observation_.finish_rev(interrupt);
    write_gradient(gradient);
  }

  void write_gradient(double* gradient) {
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
      observation_.finish_rev(interrupt);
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
    if (shortcuts_) shortcuts_->unsettle();
    for (std::size_t b = from; b < to;) {
      const std::size_t end = leap(sweep, b, to, false, tally, interrupt);
      if (end == b) score(sweep, b, nullptr, tally, interrupt);
      b = std::max(end, b + 1);
    }
    return tally;
  }

  // Reverse mode with checkpointing, since a tape of a whole sweep may not fit in memory. The forward pass
  // keeps only the belief at the start of each stretch. The reverse pass runs each stretch forwards again to
  // fill the tape, except for the last, which was taped the first time. Blocks from `to` on are not counted.
  Tally forward(int sweep, std::size_t from, std::size_t to, std::size_t beyond, Interrupt& interrupt) {
    const std::size_t length = stretch_length(beyond - from);
    reserve_tape(length);
    stretches_.clear();
    Tally tally, ignored;
    for (std::size_t b = from; b < beyond;) {
      if (shortcuts_ && (b == from || b == to)) shortcuts_->unsettle();  // so that adjoints agree at a join
      if (stretches_.size() == checkpoints_.size()) checkpoints_.push_back(belief_);
      checkpoints_[stretches_.size()] = belief_;
      const std::size_t first = b, limit = b < to ? to : beyond;
      Tally& counted = b < to ? tally : ignored;
      b = leap(sweep, first, limit, false, counted, interrupt);
      const bool steady = b > first;
      std::size_t end = b;
      while (!steady && end < std::min(limit, first + length) &&
             plan_.blocks[end].window == plan_.blocks[first].window)
        ++end;
      const bool taped = !steady && end == beyond;
      for (Step<S>* steps = tape_.data(); b < end && (b == first || !may_leap(b)); ++b) {
        score(sweep, b, taped ? steps : nullptr, counted, interrupt);
        if (taped) steps += plan_.blocks[b].count;
      }
      stretches_.push_back({first, b, steady, taped && b == beyond});
    }
    return tally;
  }

  void reverse(int sweep, std::size_t from, std::size_t to, Interrupt& interrupt) {
    for (std::size_t s = stretch_at(to), first = stretch_at(from); s-- > first;) {
      if (!stretches_[s].taped) belief_ = checkpoints_[s];
      if (stretches_[s].steady)
        leap_rev(sweep, stretches_[s], interrupt);
      else
        stretch_rev(sweep, stretches_[s], interrupt);
    }
  }

  std::size_t stretch_at(std::size_t block) const {
    const auto before = [=](const Stretch& stretch) { return stretch.first < block; };
    return std::size_t(std::partition_point(stretches_.begin(), stretches_.end(), before) -
                       stretches_.begin());
  }

  bool may_leap(std::size_t b) const {
    return shortcuts_ && !repeats_ && shortcuts_->may_leap(plan_.blocks[b]);
  }

  // Takes the belief through a steady stretch that begins with block b, and returns its end. Without one, it
  // returns b. When it is run `again`, the stretch is known to be steady.
  std::size_t leap(int sweep, std::size_t b, std::size_t limit, bool again, Tally& tally,
                   Interrupt& interrupt) {
    if (!again && !may_leap(b)) return b;
    const std::size_t end = shortcuts_->load_stretch(sweep, b, limit);
    if (end == b) return b;
    Block head = plan_.blocks[b];
    head.count = shortcuts_->head();
    reserve_tape(1);
    Tally added;
    run(sweep, head, tape_.data(), added, interrupt);
    if (!shortcuts_->read_gain(tables_, channels(), tape_.data(), again)) {
      belief_ = tape_[0].belief;
      return b;
    }
    added.loglik = filter_.loglik()[0] + shortcuts_->leap(belief_);
    add(sweep, head, added, tally);
    interrupt.tick(double(end - b) * plan_.block_length * (32 + K_ * K_ / 16));
    return end;
  }

  void leap_rev(int sweep, const Stretch& stretch, Interrupt& interrupt) {
    Tally ignored;
    leap(sweep, stretch.first, stretch.end, true, ignored, interrupt);
    if (!tables_bar_) tables_bar_ = observation_.zeroed_adjoints(window_);
    shortcuts_->leap_rev(belief_, tables_, channels(), tape_.data(), bar_, tables_bar_, channels_bar());
    filter_.run_rev(tables_, observation_.transposes(), channels(), tape_.data(), bar_, tables_bar_,
                    channels_bar(), shortcuts_->seeds());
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

  void run(int sweep, const Block& block, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    filter_.load(problem_.layout().sweeps[sweep], block);
    filter_.run(tables_of(block.window, interrupt), channels(), belief_, tape, tally);
    interrupt.tick(block.count * problem_.step_work());
  }

  void score(int sweep, std::size_t b, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    const Block& block = plan_.blocks[b];
    if (repeats_ && !tape) {
      reserve_tape(1);
      tape = tape_.data();
    }
    Tally added;
    run(sweep, block, tape, added, interrupt);
    added.loglik = filter_.loglik()[0];
    if (repeats_)
      shortcuts_->repeat(block, tables_, channels(), tape, added, interrupt);
    else if (shortcuts_)
      shortcuts_->count(block);
    add(sweep, block, added, tally);
  }

  void add(int sweep, const Block& block, const Tally& added, Tally& tally) const {
    tally += added;
    if (!std::isfinite(tally.loglik))
      throw Failure(Cause::not_finite, tally.loglik, -1, sweep, block.first + filter_.first_bad_interval());
  }

  void stretch_rev(int sweep, const Stretch& stretch, Interrupt& interrupt) {
    Step<S>* steps = tape_.data();
    Tally ignored;
    for (std::size_t b = stretch.first; b < stretch.end; steps += plan_.blocks[b++].count)
      if (!stretch.taped) run(sweep, plan_.blocks[b], steps, ignored, interrupt);
    for (std::size_t b = stretch.end; b-- > stretch.first;) {
      const Block& block = plan_.blocks[b];
      steps -= block.count;
      filter_.load(problem_.layout().sweeps[sweep], block);
      const Tables* tables = tables_of(block.window, interrupt);
      if (!tables_bar_) tables_bar_ = observation_.zeroed_adjoints(window_);
      if (repeats_)
        shortcuts_->repeat_rev(block, tables, channels(), steps, tables_bar_, channels_bar(), interrupt);
      filter_.run_rev(tables, observation_.transposes(), channels(), steps, bar_, tables_bar_, channels_bar(),
                      repeats_ ? shortcuts_->seeds() : nullptr);
      interrupt.tick(2 * block.count * problem_.step_work());
    }
  }

  // The most blocks in an ordinary stretch, out of so many. Small schemes get short stretches, so that the
  // tape stays in the processor's cache. For large ones, running a step again costs more than fetching it
  // from memory, so a sweep is taped whole if it fits. If the checkpoints would take too much memory,
  // stretches grow, up to the square root of the sweep's length.
  std::size_t stretch_length(std::size_t count) const {
    constexpr double budget = 32 << 20;
    const double blocks = double(count), step_bytes = double(problem_.bytes(1));
    if (blocks * plan_.block_length * step_bytes <= (S::fixed ? 1 << 20 : budget)) return count;
    return std::size_t(
        std::ceil(std::min(blocks * step_bytes / budget, std::sqrt(blocks / plan_.block_length))));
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
  std::vector<Stretch> stretches_;
  std::vector<Belief<S>> checkpoints_;
  Belief<S> bar_;
  std::optional<Shortcuts<Observation>> shortcuts_;
  const std::vector<int>* repeats_ = nullptr;  // the set of sweeps whose first is being filtered
};

}  // namespace macroir
