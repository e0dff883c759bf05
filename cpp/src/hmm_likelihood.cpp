#include "macroir/hmm_likelihood.hpp"

#include <numeric>

#include "macroir/hmm/evaluator.hpp"
#include "macroir/runtime/parallel.hpp"

namespace macroir {
namespace {

// Each share builds its own tables, so it needs enough samples to pay for them.
constexpr std::int64_t least_share = 1 << 14;

void validate(const HmmProblem& problem) {
  const Scheme& scheme = problem.scheme;
  validate(scheme);
  validate(problem.layout, scheme);
  require(!problem.layout.has_circuit(), "hmm: there can be no circuit");
  require(problem.layout.lowpass_states() + scheme.noise_terms() < HmmProblem::most_instrument_states,
          "hmm: too many poles and noises");
  require(int(problem.classes.size()) == scheme.states(), "hmm: one class per state");
  for (const int c : problem.classes) require(c >= 0 && c < scheme.states(), "hmm: a class is out of range");
  for (const Sweep& sweep : problem.layout.sweeps)
    require(sweep.current.data, "layout: a sweep has no currents");
}

}  // namespace

HmmLikelihood::HmmLikelihood(HmmProblem problem) : problem_(std::move(problem)), shares_{0} {
  validate(problem_);
  const Layout& layout = problem_.layout;
  std::partial_sum(layout.run_length.begin(), layout.run_length.end(), std::back_inserter(run_end_));
  std::int64_t samples = 0;
  for (std::size_t sweep = 0; sweep < layout.sweeps.size(); ++sweep) {
    samples += layout.sweeps[sweep].current.size;
    if (samples < least_share && sweep + 1 < layout.sweeps.size()) continue;
    shares_.push_back(int(sweep) + 1);
    samples = 0;
  }
}

HmmLikelihood::~HmmLikelihood() = default;

Pool<HmmEvaluator>::Loan HmmLikelihood::evaluator(const double* parameters) const {
  auto loan = evaluators_.borrow([&] { return std::make_unique<HmmEvaluator>(problem_, run_end_); });
  loan->set_parameters(parameters);
  return loan;
}

std::vector<std::vector<int>> HmmLikelihood::levels(const double* parameters) const {
  const auto loan = evaluator(parameters);
  loan->check();
  return loan->patch().classes.ways.back();
}

double HmmLikelihood::value(const double* parameters, Interrupt& interrupt, int threads) const {
  return value_and_gradient(parameters, nullptr, interrupt, threads);
}

double HmmLikelihood::value_and_gradient(const double* parameters, double* gradient, Interrupt& interrupt,
                                         int threads) const {
  const std::size_t shares = shares_.size() - 1, size = gradient ? this->parameters() : 0;
  std::vector<double> values(shares), slopes(shares * size + 1);
  parallel_for(std::int64_t(shares), threads, interrupt, [&](std::int64_t share, Interrupt& task_interrupt) {
    const Denormals arithmetic(Denormals::flush);
    values[share] = evaluator(parameters)
                        ->sweeps(shares_[share], shares_[share + 1],
                                 gradient ? &slopes[share * size] : nullptr, task_interrupt);
  });
  std::fill_n(gradient, size, 0.0);
  for (std::size_t i = 0; i < shares * size; ++i) gradient[i % size] += slopes[i];
  return std::accumulate(values.begin(), values.end(), 0.0);
}

void HmmLikelihood::batch(const double* parameters, std::int64_t rows, double* loglik, double* gradients,
                          int threads, Interrupt& interrupt) const {
  const int size = this->parameters();
  parallel_for(rows, threads, interrupt, [&](std::int64_t row, Interrupt& task_interrupt) {
    double* const gradient = gradients ? gradients + row * size : nullptr;
    try {
      loglik[row] =
          value_and_gradient(parameters + row * size, gradient, task_interrupt, int(threads / rows));
    } catch (const Failure&) {
      loglik[row] = -HUGE_VAL;
      if (gradient) std::fill_n(gradient, size, 0.0);
    }
  });
}

double HmmLikelihood::filter(const double* parameters, const HmmTrace& trace, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  const auto loan = evaluator(parameters);
  double total = 0;
  for (int sweep = 0; sweep < shares_.back(); ++sweep) total += loan->trace(sweep, trace, interrupt);
  return total;
}

double HmmLikelihood::smooth(const double* parameters, double* probabilities, Interrupt& interrupt) const {
  const Denormals arithmetic(Denormals::flush);
  const auto loan = evaluator(parameters);
  double total = 0;
  for (int sweep = 0; sweep < shares_.back(); ++sweep) total += loan->smooth(sweep, probabilities, interrupt);
  return total;
}

}  // namespace macroir
