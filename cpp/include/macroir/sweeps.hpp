// Takes one parameter vector through whole sweeps, block by block, forwards and in reverse.
#pragma once

#include <cmath>
#include <vector>

#include "cache.hpp"
#include "evaluator.hpp"
#include "filter.hpp"
#include "initial.hpp"

namespace macroir {

template <class S>
class Sweeps final : public Evaluator {
 public:
  explicit Sweeps(const Problem& problem)
      : problem_(problem),
        plan_(problem.plan),
        K_(problem.states()),
        kinetics_(problem.scheme, problem.protocol),
        initial_(problem.scheme),
        cache_(kinetics_, plan_, problem.options.method == Method::logit),
        filter_(problem),
        belief_(K_),
        bar_(K_) {}

  void set_parameters(const double* parameters) override {
    initial_.forget(), cache_.forget();
    kinetics_.set_parameters(parameters);
  }

  void check(Interrupt& interrupt) override {
    for (int level = 0; level < problem_.protocol.levels; ++level)
      kinetics_.set_level(level), interrupt.tick(problem_.scheme.program.registers());
    for (int sweep = 0; sweep < problem_.sweeps(); ++sweep) begin(sweep), interrupt.tick(step_work());
  }

  Tally value(int sweep, PlainBelief* carried, Interrupt& interrupt) override {
    carried && !carried->occupancy.empty() ? read_belief(*carried, problem_.options, belief_) : begin(sweep);
    Tally tally;
    for (std::size_t b = plan_.first_block[sweep]; b < plan_.first_block[sweep + 1]; ++b)
      score(sweep, b, nullptr, tally, interrupt);
    if (carried) write_belief(belief_, problem_.options, *carried);
    return tally;
  }

  Tally trace(int sweep, const Trace& out, std::int64_t row, Interrupt& interrupt) override {
    reserve_tape(1);
    begin(sweep);
    Tally tally;
    for (std::size_t b = plan_.first_block[sweep]; b < plan_.first_block[sweep + 1]; ++b) {
      const Block& block = plan_.blocks[b];
      score(sweep, b, tape_.data(), tally, interrupt);
      const Tables<S>* tables = cache_.tables(block.window, interrupt);
      for (int i = 0; i < block.count; ++i) write(i, tables[filter_.slot(i)], out, row++);
    }
    return tally;
  }

  // Only the belief at the start of each segment is kept. Going back, each segment is run again onto the
  // tape, but for the last, which is taped the first time.
  Tally add_gradient(int sweep, Interrupt& interrupt) override {
    cut_segments(sweep);
    const std::size_t last = segments_.size() - 2;
    begin(sweep);
    Tally tally;
    for (std::size_t s = 0; s <= last; ++s) {
      if (s == checkpoints_.size()) checkpoints_.emplace_back(K_);
      checkpoints_[s] = belief_;
      Step<S>* steps = tape_.data();
      for (std::size_t b = segments_[s]; b < segments_[s + 1]; ++b) {
        score(sweep, b, s == last ? steps : nullptr, tally, interrupt);
        if (s == last) steps += plan_.blocks[b].count;
      }
    }
    bar_.D.setZero(), bar_.mu.setZero(), bar_.unconditioned.setZero();
    for (std::size_t s = last + 1; s-- > 0;) segment_rev(sweep, s, s == last, interrupt);
    start_rev(checkpoints_[0], bar_);
    initial_.occupancy_rev(kinetics_, bar_.mu.data());
    return tally;
  }

  void finish_gradient(double* gradient, Interrupt& interrupt) override {
    cache_.flush(interrupt);
    kinetics_.set_parameters_rev(gradient);
    for (int p = 0; p < problem_.parameters(); ++p)
      if (!std::isfinite(gradient[p])) throw Failure(Cause::gradient, gradient[p], -1, p);
  }

 private:
  double channels() const { return kinetics_[problem_.scheme.channels]; }
  double step_work() const { return 2.0 * K_ * K_ * K_ + 200; }

  void begin(int sweep) {
    belief_.mu.setZero();
    belief_.mu.head(K_) = initial_.occupancy(kinetics_, problem_.protocol.sweeps[sweep].start_level);
    start(belief_);
  }

  void run(int sweep, std::size_t b, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    const Block& block = plan_.blocks[b];
    filter_.load(problem_.protocol.sweeps[sweep], block);
    filter_.run(cache_.tables(block.window, interrupt), channels(), belief_, tape, tally);
    interrupt.tick(block.count * step_work());
  }

  void score(int sweep, std::size_t b, Step<S>* tape, Tally& tally, Interrupt& interrupt) {
    run(sweep, b, tape, tally, interrupt);
    tally.loglik += filter_.loglik()[0];
    if (!std::isfinite(tally.loglik))
      throw Failure(Cause::not_finite, tally.loglik, -1, sweep,
                    plan_.blocks[b].first + filter_.first_bad_interval());
  }

  void segment_rev(int sweep, std::size_t s, bool taped, Interrupt& interrupt) {
    Step<S>* steps = tape_.data();
    Tally ignored;
    if (!taped) belief_ = checkpoints_[s];
    for (std::size_t b = segments_[s]; b < segments_[s + 1]; steps += plan_.blocks[b++].count)
      if (!taped) run(sweep, b, steps, ignored, interrupt);
    for (std::size_t b = segments_[s + 1]; b-- > segments_[s];) {
      const Block& block = plan_.blocks[b];
      steps -= block.count;
      filter_.load(problem_.protocol.sweeps[sweep], block);
      const Tables<S>* tables = cache_.tables(block.window, interrupt);
      Tables<S>* tables_bar = cache_.adjoints();
      filter_.run_rev(tables, cache_.transposes(), channels(), steps, bar_, tables_bar,
                      kinetics_.bar(problem_.scheme.channels));
      interrupt.tick(2 * block.count * step_work());
    }
  }

  // Small schemes take short segments, which keep the tape in cache. For large ones, running a step again
  // costs more than fetching it from memory. Segments grow, up to the square root of the sweep, when the
  // checkpoints would take too much memory. None crosses a window.
  void cut_segments(int sweep) {
    constexpr double budget = 32 << 20;
    const std::size_t first = plan_.first_block[sweep], end = plan_.first_block[sweep + 1];
    const double blocks = double(end - first), step_bytes = double(problem_.bytes(1));
    const bool whole = blocks * plan_.block_length * step_bytes <= (S::fixed ? 1 << 20 : budget);
    const auto length = std::size_t(
        whole ? blocks
              : std::ceil(std::min(blocks * step_bytes / budget, std::sqrt(blocks / plan_.block_length))));
    reserve_tape(length);
    segments_.assign(1, first);
    for (std::size_t b = first + 1; b < end; ++b)
      if (b - segments_.back() == length || plan_.blocks[b].window != plan_.blocks[b - 1].window)
        segments_.push_back(b);
    segments_.push_back(end);
  }

  void reserve_tape(std::size_t blocks) {
    if (tape_.size() <= blocks * plan_.block_length)
      tape_.resize(blocks * plan_.block_length + 1, Step<S>(K_));
  }

  void write(int i, const Tables<S>& tables, const Trace& out, std::int64_t row) const {
    const Step<S>& step = tape_[i];
    const Belief<S>& after = tape_[i + 1].belief;
    const Verdict<double>& verdict = step.update.verdict;
    out.mean[row] = step.forecast.mean;
    out.variance[row] = step.forecast.variance;
    out.open_noise[row] = channels() * dot(step.belief.m(problem_.options), tables.open);
    out.instrument_noise[row] = tables.noise;
    out.loglik[row] = loglik(step.update.score);
    out.alpha[row] = verdict.alpha;
    out.inflation[row] = inflation(verdict);
    out.converged[row] = step.extras.converged;
    out.rejected[row] = is_rejected(verdict, problem_.options);
    std::copy_n(after.mu.data(), K_, out.occupancy + row * K_);
    if (out.covariance) write_covariance(after, problem_.options, out.covariance + row * K_ * K_);
  }

  const Problem& problem_;
  const Plan& plan_;
  int K_;
  Kinetics kinetics_;
  Initial initial_;
  Cache<S> cache_;
  Filter<S> filter_;
  Belief<S> belief_;
  std::vector<Step<S>> tape_;
  std::vector<std::size_t> segments_;  // the first block of each, and then the end
  std::vector<Belief<S>> checkpoints_;
  Belief<S> bar_;
};

}  // namespace macroir
