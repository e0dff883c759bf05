// The interface to one thread's workspace for a Problem. It hides Eigen, and the templates that are chosen by
// the size of the scheme and by the kind of observation.
#pragma once

#include <memory>

#include "macroir/filter/segments.hpp"
#include "macroir/runtime/interrupt.hpp"
#include "macroir/runtime/pool.hpp"

namespace macroir {

// Every function may throw Failure. The evaluator can be used again after set_parameters().
class SegmentEvaluator : public Workspace {
 public:
  virtual void set_parameters(const double* parameters, Purpose) = 0;
  virtual void run(const Segment&, const Ends&, SegmentResult&, Interrupt&) = 0;
};

// Takes the intervals one at a time, and so can do everything.
class Evaluator : public SegmentEvaluator {
 public:
  // Filters the sweeps [first, end). `gradient` is null for Purpose::value.
  virtual Tally sweeps(int first, int end, double* gradient, Interrupt&) = 0;

  // The same for all the sweeps, each with its own row of `parameters` and of `gradients`. The rows may
  // differ only in what sets the number of channels, so that they share the channels' tables. Call
  // set_parameters() with the first.
  virtual Tally sweeps_apart(const double* parameters, double* gradients, Interrupt&) = 0;

  // Filters the first sweep from `carried`, unless that is empty, and leaves the last belief there.
  virtual Tally advance(PlainBelief& carried, Interrupt&) = 0;

  // Writes the results of the sweep's intervals into the trace, starting at its row `row`.
  virtual Tally trace(int sweep, const Trace&, std::int64_t row, Interrupt&) = 0;

  // Finds how soon the filter forgets, in the sweep that this is the first piece of.
  virtual RunIn probe(const Segment&, Interrupt&) = 0;
};

// Evaluates several parameter sets at once, one in each SIMD lane.
class LaneEvaluator : public Workspace {
 public:
  // parameters: (rows, parameters), with rows ≤ lane_count(). Writes the log-likelihood of sweep
  // first + s to loglik[row * stride + s], and −∞ where it cannot be computed.
  virtual void values(const double* parameters, int rows, int first, int end, double* loglik,
                      std::size_t stride, Interrupt&) = 0;
};

// A fallback module, for processors too old to matter much, leaves out the code that only adds speed.
#ifdef MACROIR_FALLBACK
inline constexpr bool is_fallback = true;
#else
inline constexpr bool is_fallback = false;
#endif

int lane_count();  // one if lanes are not used

// The ways to make each kind of evaluator, for one size of scheme.
struct Makers {
  std::unique_ptr<Evaluator> (*evaluator)(const Problem&);
  std::unique_ptr<LaneEvaluator> (*rows_in_lanes)(const Problem&) = nullptr;
  std::unique_ptr<SegmentEvaluator> (*segment_in_lanes)(const Problem&) = nullptr;
  std::unique_ptr<Evaluator> (*in_eigenbasis)(const Problem&) = nullptr;
};

template <class Base, class Kind>
std::unique_ptr<Base> make(const Problem& problem) {
  return std::make_unique<Kind>(problem);
}

// Each is compiled once, in src/.
Makers fixed_makers(int states);
Makers dynamic_makers(const Problem&);
Makers whole_cell_makers();
void use_fixed_amplifier(const Problem&, Makers&);  // if a fixed size fits

}  // namespace macroir
