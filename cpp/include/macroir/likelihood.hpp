// The core's front door: from a parameter vector to a log-likelihood. Any number of threads may call it.
#pragma once

#include "evaluator.hpp"
#include "failure.hpp"
#include "pool.hpp"

namespace macroir {

// `parameters` and `gradient` have problem().parameters() entries. All but batch() may throw Failure.
class Likelihood {
 public:
  explicit Likelihood(Problem problem) : problem_(std::move(problem)) {}
  const Problem& problem() const { return problem_; }

  // Throws if the model is invalid at some level of the protocol, without filtering.
  void check(const double* parameters, Interrupt&) const;

  // Threads share out the sweeps, and do not change the result.
  Tally value(const double* parameters, Interrupt&, int threads = 1) const;

  // Filters the first sweep, going on from `carried` if that holds a belief, and leaves the last one there.
  Tally advance(const double* parameters, PlainBelief& carried, Interrupt&) const;

  // Method::logit has no reverse pass.
  Tally value_and_gradient(const double* parameters, double* gradient, Interrupt&) const;
  Tally filter(const double* parameters, const Trace&, Interrupt&) const;

  // parameters: (rows, parameters); loglik: (rows), −∞ where a row fails. The same on any number of threads.
  void batch(const double* parameters, std::int64_t rows, double* loglik, int threads, Interrupt&) const;

 private:
  Pool<Evaluator>::Loan evaluator(const double* parameters) const;
  bool suits_lanes(std::int64_t rows) const;
  void single_values(const double* parameters, int first, int end, double* loglik, Interrupt&) const;

  Problem problem_;
  mutable Pool<Evaluator> evaluators_;
  mutable Pool<LaneEvaluator> lane_evaluators_;
};

}  // namespace macroir
