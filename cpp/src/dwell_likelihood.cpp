#include "macroir/dwell_likelihood.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

#include "macroir/dwells/ideal.hpp"
#include "macroir/dwells/missed_events.hpp"
#include "macroir/runtime/parallel.hpp"

namespace macroir {
namespace {

void require_times(const std::vector<double>& times) {
  for (const double t : times) require(t >= 0 && t < HUGE_VAL, "dwells: a time is negative or not finite");
}

void require_indices(const std::vector<int>& indices, std::size_t end) {
  for (const int index : indices)
    require(index >= 0 && std::size_t(index) < end, "dwells: an index is out of range");
}

// The ends must divide the dwells into sweeps or groups, of which none is empty.
void require_ends(const std::vector<std::int64_t>& ends, std::size_t dwells, bool odd_sizes) {
  std::int64_t first = 0;
  for (const std::int64_t end : ends) {
    require(end > first && (!odd_sizes || (end - first) % 2), "dwells: a sweep or group has a wrong length");
    first = end;
  }
  require(dwells > 0 && std::size_t(first) == dwells, "dwells: the sweeps or groups do not match the dwells");
}

void validate(const DwellProblem& problem, const IdealDwells& data) {
  require(data.kind_states.size() == data.kind_level.size() * problem.scheme.states() &&
              data.kind.size() == data.duration.size(),
          "dwells: an array has the wrong size");
  require_indices(data.kind_level, problem.levels);
  require_indices(data.kind, data.kind_level.size());
  require_times(data.duration);
  require_ends(data.sweep_end, data.duration.size(), false);
}

// The tables have one tier for each doubling from the resolution to the longest time.
void require_in_reach(double time, double resolution) {
  require(time < 1e30 * resolution, "dwells: the resolution is too short beside the dwells");
}

void validate(const DwellProblem& problem, const ApparentDwells& data) {
  const auto shut = std::count(data.open.begin(), data.open.end(), 0);
  require(
      int(data.open.size()) == problem.scheme.states() && data.group_level.size() == data.group_end.size(),
      "dwells: an array has the wrong size");
  require(shut > 0 && shut < problem.scheme.states(), "dwells: there must be open and shut states");
  require_indices(data.group_level, problem.levels);
  require_times(data.duration);
  require_times({data.resolution, data.chs_time});
  require_ends(data.group_end, data.duration.size(), true);
  require_in_reach(std::max(data.chs_time, *std::max_element(data.duration.begin(), data.duration.end())),
                   data.resolution);
  require(data.chs_time == 0 || data.chs_time >= 2.999 * data.resolution,
          "dwells: the critical time is under three resolutions");
  require(data.terms >= 1 && data.terms <= 24, "dwells: the number of terms must be from 1 to 24");
}

}  // namespace

DwellLikelihood::DwellLikelihood(DwellProblem problem) : problem_(std::move(problem)) {
  validate(problem_.scheme);
  require(problem_.levels > 0 &&
              problem_.stimuli.size() == std::size_t(problem_.levels) * problem_.scheme.program.stimuli,
          "dwells: the stimuli do not match the levels");
  std::visit([&](const auto& data) { validate(problem_, data); }, problem_.dwells);
}

DwellLikelihood::~DwellLikelihood() = default;

std::int64_t DwellLikelihood::dwells() const {
  return std::visit([](const auto& data) { return std::int64_t(data.duration.size()); }, problem_.dwells);
}

Pool<DwellEvaluator>::Loan DwellLikelihood::evaluator() const {
  return evaluators_.borrow([&]() -> std::unique_ptr<DwellEvaluator> {
    if (const auto* ideal = std::get_if<IdealDwells>(&problem_.dwells))
      return std::make_unique<dwells::Ideal>(problem_, *ideal);
    return std::make_unique<dwells::MissedEvents>(problem_, std::get<ApparentDwells>(problem_.dwells));
  });
}

double DwellLikelihood::value(const double* parameters, double* by_dwell, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  if (by_dwell) std::fill_n(by_dwell, dwells(), 0.0);
  return evaluator()->evaluate(parameters, by_dwell, nullptr, interrupt);
}

double DwellLikelihood::value_and_gradient(const double* parameters, double* gradient,
                                           Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  return evaluator()->evaluate(parameters, nullptr, gradient, interrupt);
}

void DwellLikelihood::batch(const double* parameters, std::int64_t rows, double* loglik, double* gradients,
                            int threads, Interrupt& interrupt) const {
  const int size = this->parameters();
  parallel_for(rows, threads, interrupt, [&](std::int64_t row, Interrupt& task_interrupt) {
    const double* values = parameters + row * size;
    try {
      loglik[row] = gradients ? value_and_gradient(values, gradients + row * size, task_interrupt)
                              : value(values, nullptr, task_interrupt);
    } catch (const Failure&) {
      loglik[row] = -HUGE_VAL;
      if (gradients) std::fill_n(gradients + row * size, size, 0.0);
    }
  });
}

ApparentDensity DwellLikelihood::density(const double* parameters, int level, bool open,
                                         const std::vector<double>& times, Interrupt& interrupt) const {
  const auto* data = std::get_if<ApparentDwells>(&problem_.dwells);
  require(data != nullptr, "dwells: only a list with a resolution has apparent densities");
  require_indices({level}, problem_.levels);
  require_times(times);
  for (const double t : times) require_in_reach(t, data->resolution);
  const Denormals arithmetic(Denormals::flush);
  return static_cast<dwells::MissedEvents&>(*evaluator()).density(parameters, level, open, times, interrupt);
}

}  // namespace macroir
