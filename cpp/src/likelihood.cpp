#include "macroir/likelihood.hpp"

#include <cmath>
#include <numeric>

#include "macroir/runtime/parallel.hpp"

namespace macroir {
namespace {

Tally finite(const Tally& total) {
  if (!std::isfinite(total.loglik)) throw Failure(Cause::not_finite, total.loglik, -1, 0, 0);
  return total;
}

}  // namespace

Pool<Evaluator>::Loan Likelihood::evaluator(const double* parameters, Purpose purpose) const {
  auto loan = evaluators_.borrow([&] {
    if (!problem_.plain_average() && problem_.options.method != Method::mean &&
        !problem_.options.needs_dynamic_size())
      if (auto fixed = make_fixed_amplifier_evaluator(problem_)) return fixed;
    if (problem_.tries_eigenbasis() && problem_.plan.windows.size() == 1)
      return make_eigenbasis_evaluator(problem_);
    if (!problem_.fixed_size()) return make_dynamic_evaluator(problem_);
    return with_fixed_size(problem_.states(), [&](auto K) { return make_fixed_evaluator<K()>(problem_); });
  });
  loan->set_parameters(parameters, purpose);
  return loan;
}

void Likelihood::check(const double* parameters, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  evaluator(parameters)->check(interrupt);
}

Tally Likelihood::value(const double* parameters, Interrupt& interrupt, int threads) const {
  const std::int64_t sweeps = problem_.sweeps(), parts = std::clamp<std::int64_t>(threads, 1, sweeps);
  std::vector<Tally> shared(parts > 1 ? sweeps : 0);
  Tally total;
  parallel_for(parts, threads, interrupt, [&](std::int64_t part, Interrupt& own) {
    const Denormals arithmetic(Denormals::flush);
    const auto loan = evaluator(parameters);
    for (auto sweep = sweeps * part / parts; sweep < sweeps * (part + 1) / parts; ++sweep)
      (parts > 1 ? shared[sweep] : total) += loan->value(int(sweep), nullptr, own);
  });
  for (const Tally& tally : shared) total += tally;
  return finite(total);
}

Tally Likelihood::advance(const double* parameters, PlainBelief& carried, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  return evaluator(parameters)->value(0, &carried, interrupt);
}

Tally Likelihood::value_and_gradient(const double* parameters, double* gradient, Interrupt& interrupt) const {
  require(problem_.options.method != Method::logit, "the method logit has no reverse pass");
  const Denormals arithmetic(Denormals::flush);
  const auto loan = evaluator(parameters, Purpose::gradient);
  Tally total;
  for (int sweep = 0; sweep < problem_.sweeps(); ++sweep) total += loan->add_gradient(sweep, interrupt);
  loan->finish_gradient(gradient, interrupt);
  return finite(total);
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
bool Likelihood::suits_lanes(std::int64_t rows) const {
  const Plan& plan = problem_.plan;
  return lane_count() > 1 && 2 * rows >= lane_count() && problem_.fixed_size() && plan.windows.size() == 1 &&
         plan.slots * problem_.bytes(2) * lane_count() <= default_cache_bytes &&
         problem_.layout().intervals() >= 4 * std::int64_t(plan.slots);
}

void Likelihood::single_values(const double* parameters, int first, int end, double* loglik,
                               Interrupt& interrupt) const {
  try {
    const auto loan = evaluator(parameters);
    for (int sweep = first; sweep < end; ++sweep)
      loglik[sweep - first] = loan->value(sweep, nullptr, interrupt).loglik;
  } catch (const Failure&) {
    std::fill_n(loglik, end - first, -HUGE_VAL);
  }
}

void Likelihood::batch(const double* parameters, std::int64_t rows, double* loglik, int threads,
                       Interrupt& interrupt) const {
  const bool lanes = suits_lanes(rows);
  const int width = lanes ? lane_count() : 1, sweeps = problem_.sweeps();
  const std::int64_t groups = (rows + width - 1) / width;
  if (groups == 0) return;
  // The sweeps are divided into parts only if there are too few rows to keep the threads busy, because each
  // part builds the tables again.
  const int parts = int(std::clamp<std::int64_t>(threads / groups, 1, sweeps));
  // A row's sweeps are always added in order, so that the rounding does not depend on the threads.
  std::vector<double> shared(parts > 1 ? rows * sweeps : 0);
  const auto add_up = [&](const double* by_sweep, std::int64_t row, std::int64_t count) {
    for (std::int64_t r = 0; r < count; ++r)
      loglik[row + r] = std::accumulate(by_sweep + r * sweeps, by_sweep + (r + 1) * sweeps, 0.0);
  };

  parallel_for(groups * parts, threads, interrupt, [&](std::int64_t task, Interrupt& own) {
    const Denormals arithmetic(Denormals::flush);
    const std::int64_t row = task / parts * width, part = task % parts;
    const int count = int(std::min<std::int64_t>(width, rows - row));
    const int first = int(sweeps * part / parts), end = int(sweeps * (part + 1) / parts);
    std::vector<double> whole(parts > 1 ? 0 : std::size_t(count) * sweeps);
    double* out = parts > 1 ? &shared[row * sweeps + first] : whole.data();
    const double* values = parameters + row * problem_.parameters();
    if (lanes) {
      const auto loan = lane_evaluators_.borrow([&] {
        return with_fixed_size(problem_.states(), [&](auto K) { return make_lane_evaluator<K()>(problem_); });
      });
      loan->values(values, count, first, end, out, sweeps, own);
    } else {
      single_values(values, first, end, out, own);
    }
    if (parts == 1) add_up(out, row, count);
  });
  if (parts > 1) add_up(shared.data(), 0, rows);
}

void Likelihood::batch_gradient(const double* parameters, std::int64_t rows, double* loglik,
                                double* gradients, int threads, Interrupt& interrupt) const {
  const int size = problem_.parameters();
  parallel_for(rows, threads, interrupt, [&](std::int64_t row, Interrupt& own) {
    try {
      loglik[row] = value_and_gradient(parameters + row * size, gradients + row * size, own).loglik;
    } catch (const Failure&) {
      loglik[row] = -HUGE_VAL;
      std::fill_n(gradients + row * size, size, 0.0);
    }
  });
}

}  // namespace macroir
