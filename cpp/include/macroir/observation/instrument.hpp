// Assembles what amplifier_step.hpp needs from the channels' moments and the instrument's noise: the tables
// of each interval, and the belief at the start of a sweep. This is compiled once, at the dynamic size, in
// src/instrument.cpp.
#pragma once

#include <memory>

#include "macroir/observation/amplifier_step.hpp"
#include "macroir/observation/channel_moments.hpp"
#include "macroir/observation/noise_spans.hpp"

namespace macroir {

// Behind a low-pass filter the variance v is what remains of the much larger variance of the filter's states,
// so below this fraction of what one interval adds to theirs it is round-off.
inline constexpr double instrument_variance_floor = 1e-13;

// The references that these functions return are valid until the next call.
class Instrument {
 public:
  using S = Shape<Dynamic>;
  using Tables = AmplifierTables<S>;

  // With another choice than Noise::all, the covariances are those that this noise alone causes.
  Instrument(const Problem&, Kinetics&, const StateSizes&, Noise = Noise::all);
  ~Instrument();

  // The functions below refer to the window of the latest build(), and to its distinct intervals by index.
  void build(int window, Interrupt&);
  int intervals() const { return int(window_->lengths.size()); }
  const Tables& tables(int interval);

  // The belief as if each channel had always been in the state that it starts in. occupancy: (K)
  void start(const double* occupancy, int level, Belief<S>&);

  // Call zero_adjoints() first and build_rev() last in each window, and finish_rev() after all of them.
  // start_rev() returns the adjoint of the occupancy.
  void zero_adjoints();
  void tables_rev(int interval, const Tables& bar);
  const double* start_rev(const Belief<S>&, int level, const Belief<S>& bar);
  void build_rev(Interrupt&);
  void finish_rev(Interrupt&);

  // The K occupancies of a belief, and their covariance: (K, K).
  template <class Shape>
  const double* occupancy(const Belief<Shape>& belief) const {
    return (n_.occupancies ? belief.mu : belief.unconditioned).data();
  }
  void write_covariance(const Belief<S>&, double* covariance) const;

  void read(const PlainBelief&, Belief<S>&) const;
  void write(const Belief<S>&, PlainBelief&) const;

 private:
  template <class Target, class Channel, class Noises, class Link>
  void for_each_link(int interval, Target&, Channel&, Noises&, const Link&) const;
  void finish_noise(Interrupt&);
  double channels() const { return kinetics_[scheme_.channels]; }
  double per_sample(int interval) const;

  const Problem& problem_;
  const Scheme& scheme_;
  Kinetics& kinetics_;
  StateSizes n_;
  Noise chosen_;
  LowPass lowpass_;
  std::unique_ptr<ChannelMoments> channels_;
  Cache<NoiseSpans> noise_;
  PaddedMatrix unit_white_;  // the stationary covariance under white noise of intensity one
  const Window* window_ = nullptr;
  int noise_built_ = -1;  // which of the plan's noises
  bool noise_seeded_ = false;
  std::uint64_t version_ = 0;
  Tables tables_;
  ChannelSpan channel_bar_;
  PaddedVector occupancy_bar_;
};

}  // namespace macroir
