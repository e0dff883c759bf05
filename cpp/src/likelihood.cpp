#include "macroir/likelihood.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "macroir/observation/circuit.hpp"
#include "macroir/runtime/parallel.hpp"

namespace macroir {
namespace {

Tally finite(const Tally& total) {
  if (!std::isfinite(total.loglik)) throw Failure(Cause::not_finite, total.loglik, -1, 0, 0);
  return total;
}

Makers makers(const Problem& problem) {
  if (problem.layout().has_circuit()) return whole_cell_makers();
  return problem.fixed_size() ? fixed_makers(problem.states()) : dynamic_makers(problem);
}

}  // namespace

Likelihood::Likelihood(Problem problem)
    : problem_(std::move(problem)), segments_(divide(problem_)), makers_(makers(problem_)) {}

Pool<Evaluator>::Loan Likelihood::evaluator(const double* parameters, Purpose purpose, bool shortcuts) const {
  require(purpose != Purpose::gradient || problem_.options.method != Method::logit,
          "the method logit has no reverse pass");
  const bool eigen = makers_.in_eigenbasis && !shortcuts;
  auto loan = (eigen ? eigen_evaluators_ : evaluators_).borrow([&] {
    return (eigen ? makers_.in_eigenbasis : makers_.evaluator)(problem_);
  });
  loan->set_parameters(parameters, purpose);
  return loan;
}

// Whether steady stretches will make up most of a segment. They are then faster than lanes or the eigenbasis.
bool Likelihood::settles(const Segment& segment, const RunIn& run_in) const {
  if (problem_.plain_mean()) return is_mostly_steady(problem_, segment, 0);
  return run_in.blocks > 0 && is_mostly_steady(problem_, segment, run_in.blocks);
}

// This takes no workspace, since a fit checks every recording and the tables are not needed.
void Likelihood::check(const double* parameters, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  Kinetics kinetics(problem_.scheme, problem_.layout().stimuli);
  kinetics.set_parameters(parameters);
  for (int level = 0; level < problem_.layout().levels; ++level) {
    kinetics.set_level(level);
    interrupt.tick(problem_.scheme.program.registers());
  }
  if (const Layout& layout = problem_.layout(); layout.has_circuit())
    CircuitEquations(problem_.scheme, layout.circuit, LowPass(layout), Noise::all).set_parameters(kinetics);
  Initial initial(problem_.scheme);
  for (const Sweep& sweep : problem_.layout().sweeps) {
    initial.occupancy(kinetics, sweep.start_level);
    interrupt.tick(problem_.step_work());
  }
}

Tally Likelihood::value(const double* parameters, Interrupt& interrupt, int threads) const {
  return evaluate(parameters, nullptr, threads, interrupt);
}

Tally Likelihood::value_and_gradient(const double* parameters, double* gradient, Interrupt& interrupt,
                                     int threads) const {
  return evaluate(parameters, gradient, threads, interrupt);
}

Tally Likelihood::by_sweep(const double* parameters, double* gradients, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  const Purpose purpose = gradients ? Purpose::gradient : Purpose::value;
  return finite(evaluator(parameters, purpose)->sweeps_apart(parameters, gradients, interrupt));
}

Tally Likelihood::evaluate(const double* parameters, double* gradient, int threads,
                           Interrupt& interrupt) const {
  const Purpose purpose = gradient ? Purpose::gradient : Purpose::value;
  if (segments_.size() == 1 && !segments_[0].lanes &&
      segments_[0].repeats.empty()) {  // the usual case, which allocates nothing
    const Denormals arithmetic(Denormals::flush);
    return finite(evaluator(parameters, purpose)->sweeps(0, problem_.sweeps(), gradient, interrupt));
  }
  const std::vector<RunIn> run_ins = probe(parameters, interrupt);
  std::vector<SegmentResult> results(segments_.size());
  parallel_for(std::int64_t(segments_.size()), threads, interrupt,
               [&](std::int64_t index, Interrupt& task_interrupt) {
                 results[index] = run_segment(parameters, std::size_t(index),
                                              run_ins[segments_[index].first_sweep], purpose, task_interrupt);
               });
  return join(parameters, std::move(results), gradient, interrupt);
}

std::vector<RunIn> Likelihood::probe(const double* parameters, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  std::vector<RunIn> run_ins(problem_.sweeps());
  for (const Segment& segment : segments_)
    if (segment.cut && segment.first_block == problem_.plan.first_block[segment.first_sweep])
      run_ins[segment.first_sweep] = evaluator(parameters)->probe(segment, interrupt);
  return run_ins;
}

SegmentResult Likelihood::run_segment(const double* parameters, std::size_t index, const RunIn& run_in,
                                      Purpose purpose, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  Segment segment = segments_.at(index);
  SegmentResult result;
  if (segment.cut && run_in.blocks == 0) {  // the first piece stands for the whole sweep
    if (segment.first_block != problem_.plan.first_block[segment.first_sweep]) return {{}, true, true};
    segment.cut = segment.lanes = false;
  }
  const bool shortcuts = !segment.repeats.empty() || settles(segment, run_in);
  // With a run-in of over a third of a lane's share, lanes would gain nothing.
  if (shortcuts || lane_count() == 1 ||
      3 * run_in.blocks * lane_count() > segment.end_block - segment.first_block)
    segment.lanes = false;
  try {
    if (segment.lanes) {
      const auto loan = segment_evaluators_.borrow([&] { return makers_.segment_in_lanes(problem_); });
      loan->set_parameters(parameters, purpose);
      loan->run(segment, {run_in}, result, interrupt);
    } else {
      evaluator(parameters, purpose, shortcuts)->run(segment, {run_in}, result, interrupt);
    }
  } catch (const Failure&) {
    return {};  // join() runs the segment again, and reports the failure unless only the guess caused it
  }
  result.has_value &= std::isfinite(result.tally.loglik);
  result.has_gradient &=
      std::all_of(result.gradient.begin(), result.gradient.end(), [](double x) { return std::isfinite(x); });
  return result;
}

Tally Likelihood::join(const double* parameters, std::vector<SegmentResult> results, double* gradient,
                       Interrupt& interrupt) const {
  require(results.size() == segments_.size(), "join: one result per segment");
  const Denormals arithmetic(Denormals::flush);
  const RunIn none;
  const auto rerun = [&](std::size_t index, Purpose purpose, const Ends& ends) {
    SegmentResult result;
    evaluator(parameters, purpose, !segments_[index].repeats.empty())
        ->run(segments_[index], ends, result, interrupt);
    return result;
  };
  // A sweep that was run whole leaves its other pieces with a value, but no belief.
  const auto continues = [&](std::size_t index) {
    return index > 0 && index < segments_.size() &&
           segments_[index].first_sweep == segments_[index - 1].first_sweep &&
           !results[index - 1].end.empty();
  };

  Tally total;
  for (std::size_t i = 0; i < results.size(); total += results[i++].tally) {
    const FlatBelief* const start = continues(i) ? &results[i - 1].end : nullptr;
    if (!results[i].has_value || (start && !beliefs_agree(problem_, *start, results[i].start)))
      results[i] = rerun(i, Purpose::value, {none, start});
  }
  if (gradient) std::fill_n(gradient, problem_.parameters(), 0.0);
  for (std::size_t i = results.size(); gradient && i-- > 0;) {
    SegmentResult& result = results[i];
    const FlatBelief* const end_bar = continues(i + 1) ? &results[i + 1].start_bar : nullptr;
    if (!result.has_gradient || (end_bar && !adjoints_agree(problem_, result.end, *end_bar, result.end_bar)))
      result = rerun(i, Purpose::gradient, {none, continues(i) ? &result.start : nullptr, end_bar});
    require(result.gradient.size() <= std::size_t(problem_.parameters()), "join: a gradient is too long");
    for (std::size_t p = 0; p < result.gradient.size(); ++p) gradient[p] += result.gradient[p];
  }
  return finite(total);
}

Tally Likelihood::advance(const double* parameters, PlainBelief& carried, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  return evaluator(parameters)->advance(carried, interrupt);
}

Tally Likelihood::filter(const double* parameters, const Trace& trace, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  const auto loan = evaluator(parameters, Purpose::trace);
  Tally total;
  std::int64_t row = 0;
  for (int sweep = 0; sweep < problem_.sweeps(); row += problem_.layout().sweeps[sweep++].current.size)
    total += loan->trace(sweep, trace, row, interrupt);
  return finite(total);
}

// Lanes speed up the steps and not the tables, so they pay when intervals repeat.
bool Likelihood::rows_take_lanes(std::int64_t rows) const {
  const Plan& plan = problem_.plan;
  // The shortcuts are faster still. A long steady run is taken to settle.
  const Segment& first = segments_[0];
  if (!first.repeats.empty() || settles(first, {first.cut ? std::size_t(16) : 0})) return false;
  return 2 * rows >= lane_count() && lane_count() > 1 && problem_.suits_lanes() &&
         plan.slots * problem_.bytes(2 + problem_.layout().lowpass_states()) * lane_count() <=
             default_cache_bytes &&
         problem_.layout().intervals() >= 4 * std::int64_t(plan.slots);
}

void Likelihood::batch(const double* parameters, std::int64_t rows, double* loglik, int threads,
                       Interrupt& interrupt) const {
  if (!rows_take_lanes(rows)) return each_row(parameters, rows, loglik, nullptr, threads, interrupt);
  const int width = lane_count(), sweeps = problem_.sweeps();
  const std::int64_t groups = (rows + width - 1) / width;
  // The sweeps are divided into shares only if there are too few rows to keep the threads busy, because each
  // share builds the tables again.
  const int shares = int(std::clamp<std::int64_t>(threads / groups, 1, sweeps));
  // A row's sweeps are always added in order, so that the rounding does not depend on the threads.
  std::vector<double> shared(shares > 1 ? rows * sweeps : 0);
  const auto add_up = [&](const double* by_sweep, std::int64_t row, std::int64_t count) {
    for (std::int64_t r = 0; r < count; ++r)
      loglik[row + r] = std::accumulate(by_sweep + r * sweeps, by_sweep + (r + 1) * sweeps, 0.0);
  };

  parallel_for(groups * shares, threads, interrupt, [&](std::int64_t task, Interrupt& task_interrupt) {
    const Denormals arithmetic(Denormals::flush);
    const std::int64_t row = task / shares * width, share = task % shares;
    const int count = int(std::min<std::int64_t>(width, rows - row));
    const int first = int(sweeps * share / shares), end = int(sweeps * (share + 1) / shares);
    std::vector<double> whole(shares > 1 ? 0 : std::size_t(count) * sweeps);
    double* out = shares > 1 ? &shared[row * sweeps + first] : whole.data();
    const auto loan = lane_evaluators_.borrow([&] { return makers_.rows_in_lanes(problem_); });
    loan->values(parameters + row * problem_.parameters(), count, first, end, out, sweeps, task_interrupt);
    if (shares == 1) add_up(out, row, count);
  });
  if (shares > 1) add_up(shared.data(), 0, rows);
}

void Likelihood::batch_gradient(const double* parameters, std::int64_t rows, double* loglik,
                                double* gradients, int threads, Interrupt& interrupt) const {
  each_row(parameters, rows, loglik, gradients, threads, interrupt);
}

// Threads that the rows leave idle go to the segments of each row.
void Likelihood::each_row(const double* parameters, std::int64_t rows, double* loglik, double* gradients,
                          int threads, Interrupt& interrupt) const {
  const int size = problem_.parameters();
  parallel_for(rows, threads, interrupt, [&](std::int64_t row, Interrupt& task_interrupt) {
    double* const gradient = gradients ? gradients + row * size : nullptr;
    try {
      loglik[row] = evaluate(parameters + row * size, gradient, int(threads / rows), task_interrupt).loglik;
    } catch (const Failure&) {
      loglik[row] = -HUGE_VAL;
      if (gradient) std::fill_n(gradient, size, 0.0);
    }
  });
}

}  // namespace macroir
