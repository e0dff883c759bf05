// Splits the predicted variance of each interval by its sources, behind an amplifier.
//
// A sample behind a low-pass filter holds noise from earlier intervals, some of which the earlier
// observations have revealed. But for given Kalman gains κ, the error of the prediction is a sum of
// independent errors, one from each source. Each has its own covariance X, which is predicted with that
// source's noise alone, and is then updated with the common gain (Joseph's form):
//
//     X⁺ = X⁻ − N (κgᵀ + gκᵀ) + N v κκᵀ
//
// Here g and v are the source's own. Gating is the component that the other sources leave.
#pragma once

#include <list>
#include <vector>

#include "macroir/observation/instrument.hpp"

namespace macroir {

class VarianceComponents {
  using S = Shape<Dynamic>;

 public:
  VarianceComponents(const Problem&, Kinetics&, const StateSizes&, const Belief<S>& blank);
  ~VarianceComponents();

  void build(int window, Interrupt&);
  void start(const double* occupancy, int level);

  // Takes each component through one interval, and writes its variance. m: (K), the occupancy at the
  // interval's start; gain: κ, as long as the state vector.
  void step(int interval, const double* m, const PaddedVector& gain, const Trace& out, std::int64_t row);

 private:
  struct Component;
  Kinetics& kinetics_;
  StateSizes n_;
  std::list<Component> components_;
  Forecast<S> forecast_;
  Scratch<S> scratch_;
};

}  // namespace macroir
