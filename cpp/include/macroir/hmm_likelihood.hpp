// The log-likelihood of the raw trace of a few channels, by a switching Kalman filter over the numbers of
// channels in each state. Any number of threads may use one HmmLikelihood at once.
//
// Qin, Auerbach and Sachs (2000), Biophys J 79, 1928; Venkataramanan and Sigworth (2002), Biophys J 82, 1930.
#pragma once

#include <cstdint>
#include <vector>

#include "macroir/runtime/failure.hpp"
#include "macroir/runtime/interrupt.hpp"
#include "macroir/runtime/pool.hpp"
#include "macroir/tables/layout.hpp"

namespace macroir {

// A patch state is the number of channels in each state, and a level is the number in each class. Levels are
// sorted by the count of the last class, then by that of the one before, and so on.
struct HmmProblem {
  static constexpr int most_patch_states = 1500, most_levels = 200, most_instrument_states = 24;

  Scheme scheme;
  Layout layout;             // each observed interval is one sample
  std::vector<int> classes;  // (states), from 0; the states of a class have one current and one noise
  // Whether a level has three Gaussians, for having been entered from below, from itself and from above.
  // One alone is faster, but biases the rates.
  bool marks = true;
  int most_channels = 8;  // beyond this the rates are less accurate, though the levels are still found
};

// Where the filter writes what it found at each of n samples.
struct HmmTrace {
  double *mean, *variance;  // (n): predicted from the samples before
  double* steady_variance;  // (n): the same if the level does not change
  double* loglik;           // (n)
  double* occupancy;        // (n, states)
  double* tail = nullptr;   // (n), or null: the predicted probability of a sample at least as far out on
                            // its side, with the sign of that side
};

class HmmEvaluator;

// `parameters` and `gradient` have parameters() entries. Where the likelihood cannot be computed, the batch
// function gives −∞ and the others throw Failure. Threads share the sweeps, and never change a result.
class HmmLikelihood {
 public:
  explicit HmmLikelihood(HmmProblem);
  ~HmmLikelihood();
  const HmmProblem& problem() const { return problem_; }
  int parameters() const { return problem_.scheme.program.parameters; }

  // (levels, classes): the number of channels in each class. This checks the model at every stimulus too.
  std::vector<std::vector<int>> levels(const double* parameters) const;

  double value(const double* parameters, Interrupt&, int threads = 1) const;

  // The gradient leaves out the paths through a rate or an initial occupancy that is exactly zero.
  double value_and_gradient(const double* parameters, double* gradient, Interrupt&, int threads = 1) const;

  // parameters: (rows, parameters); loglik: (rows); gradients: like parameters, or null for values alone.
  // A row that fails gets −∞ and a gradient of zeros.
  void batch(const double* parameters, std::int64_t rows, double* loglik, double* gradients, int threads,
             Interrupt&) const;

  double filter(const double* parameters, const HmmTrace&, Interrupt&) const;

  // probabilities: (n, levels), of each level at each sample, given the whole sweep.
  double smooth(const double* parameters, double* probabilities, Interrupt&) const;

 private:
  Pool<HmmEvaluator>::Loan evaluator(const double* parameters) const;

  HmmProblem problem_;
  std::vector<std::int64_t> run_end_;  // for each run, the intervals up to its end, through all the sweeps
  std::vector<int> shares_;            // the first sweep of each thread's share, and then their number
  mutable Pool<HmmEvaluator> evaluators_{this};
};

}  // namespace macroir
