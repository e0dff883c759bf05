// The log-likelihood of macroscopic recordings, as a function of the parameter vector. Any number of threads
// may use one Likelihood at once.
#pragma once

#include "macroir/filter/evaluator.hpp"
#include "macroir/runtime/failure.hpp"
#include "macroir/runtime/pool.hpp"

namespace macroir {

// `parameters` and `gradient` have problem().parameters() entries. Where the likelihood cannot be
// computed, the batch functions give −∞ and the others throw Failure.
class Likelihood {
 public:
  explicit Likelihood(Problem problem) : problem_(std::move(problem)) {}
  const Problem& problem() const { return problem_; }

  // Throws if the model is invalid at some level of the layout, without filtering.
  void check(const double* parameters, Interrupt&) const;

  // The sweeps are divided among the threads. The result does not depend on their number.
  Tally value(const double* parameters, Interrupt&, int threads = 1) const;

  // Filters the first sweep, going on from `carried` if that holds a belief, and leaves the last one there.
  Tally advance(const double* parameters, PlainBelief& carried, Interrupt&) const;

  // Method::logit has no reverse pass, and is refused.
  Tally value_and_gradient(const double* parameters, double* gradient, Interrupt&) const;

  // Also writes the prediction and the belief of every interval.
  Tally filter(const double* parameters, const Trace&, Interrupt&) const;

  // parameters: (rows, parameters); loglik: (rows), −∞ where a row fails. The same on any number of threads.
  void batch(const double* parameters, std::int64_t rows, double* loglik, int threads, Interrupt&) const;

  // The same with gradients: (rows, parameters), which are zero where a row fails.
  void batch_gradient(const double* parameters, std::int64_t rows, double* loglik, double* gradients,
                      int threads, Interrupt&) const;

 private:
  Pool<Evaluator>::Loan evaluator(const double* parameters, Purpose = Purpose::value) const;
  bool suits_lanes(std::int64_t rows) const;
  void single_values(const double* parameters, int first, int end, double* loglik, Interrupt&) const;

  Problem problem_;
  mutable Pool<Evaluator> evaluators_;
  mutable Pool<LaneEvaluator> lane_evaluators_;
};

}  // namespace macroir
