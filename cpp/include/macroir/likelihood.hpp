// The log-likelihood of macroscopic recordings, as a function of the parameter vector. Any number of threads
// may use one Likelihood at once.
#pragma once

#include "macroir/filter/evaluator.hpp"
#include "macroir/runtime/failure.hpp"
#include "macroir/runtime/pool.hpp"

namespace macroir {

// Other names for the same things, which released programs use. Likelihood has two more.
using Part = Segment;
using PartResult = SegmentResult;

// `parameters` and `gradient` have problem().parameters() entries. Where the likelihood cannot be
// computed, the batch functions give −∞ and the others throw Failure.
class Likelihood {
 public:
  explicit Likelihood(Problem problem);
  const Problem& problem() const { return problem_; }

  // Throws if the model is invalid at some level of the layout, without filtering.
  void check(const double* parameters, Interrupt&) const;

  // The threads share the segments of filter/segments.hpp. The result does not depend on their number.
  Tally value(const double* parameters, Interrupt&, int threads = 1) const;

  // Filters the first sweep, going on from `carried` if that holds a belief, and leaves the last one there.
  Tally advance(const double* parameters, PlainBelief& carried, Interrupt&) const;

  // Method::logit has no reverse pass, and is refused.
  Tally value_and_gradient(const double* parameters, double* gradient, Interrupt&, int threads = 1) const;

  // The same with a row of `parameters` for each sweep. The rows may differ only in what sets the number of
  // channels. `gradients` is null or has the same shape; a parameter's derivative is the sum over the rows
  // that share it.
  Tally by_sweep(const double* parameters, double* gradients, Interrupt&) const;

  // Also writes the prediction and the belief of every interval.
  Tally filter(const double* parameters, const Trace&, Interrupt&) const;

  // parameters: (rows, parameters); loglik: (rows), −∞ where a row fails. The same on any number of threads.
  void batch(const double* parameters, std::int64_t rows, double* loglik, int threads, Interrupt&) const;

  // The same with gradients: (rows, parameters), which are zero where a row fails.
  void batch_gradient(const double* parameters, std::int64_t rows, double* loglik, double* gradients,
                      int threads, Interrupt&) const;

  // The three stages of value() and value_and_gradient(), for running the segments on other machines. probe()
  // gives a RunIn for each sweep, and run_segment() takes that of its first. join() checks every join and
  // runs again the segments that need it. Its `gradient` is null for Purpose::value.
  const std::vector<Segment>& segments() const { return segments_; }
  std::vector<RunIn> probe(const double* parameters, Interrupt&) const;
  SegmentResult run_segment(const double* parameters, std::size_t index, const RunIn&, Purpose,
                            Interrupt&) const;
  Tally join(const double* parameters, std::vector<SegmentResult>, double* gradient, Interrupt&) const;

  // Whether batch() would give each of so many rows a SIMD lane, and not run it in segments.
  bool rows_take_lanes(std::int64_t rows) const;

  const std::vector<Part>& parts() const { return segments(); }
  PartResult run_part(const double* parameters, std::size_t index, const RunIn& run_in, Purpose purpose,
                      Interrupt& interrupt) const {
    return run_segment(parameters, index, run_in, purpose, interrupt);
  }

 private:
  // With `shortcuts` it is one that can take those of filter/linear.hpp, which the eigenbasis cannot.
  Pool<Evaluator>::Loan evaluator(const double* parameters, Purpose = Purpose::value,
                                  bool shortcuts = false) const;
  bool settles(const Segment&, const RunIn&) const;
  Tally evaluate(const double* parameters, double* gradient, int threads, Interrupt&) const;
  void each_row(const double* parameters, std::int64_t rows, double* loglik, double* gradients, int threads,
                Interrupt&) const;

  Problem problem_;
  std::vector<Segment> segments_;
  Makers makers_;
  mutable Pool<Evaluator> evaluators_{this}, eigen_evaluators_{this};
  mutable Pool<LaneEvaluator> lane_evaluators_{this};
  mutable Pool<SegmentEvaluator> segment_evaluators_{this};
};

}  // namespace macroir
