// The exception that says why a likelihood could not be computed. The core does not know the names of states
// or parameters, so it gives their indices and the caller writes the message.
#pragma once

#include <cstdint>
#include <exception>

namespace macroir {

// The comments say what Failure's fields hold for each cause.
enum class Cause {
  rate,              // index: the transition
  current,           // index: the state
  open_noise,        // index: the state
  channels,          //
  baseline,          //
  white_noise,       //
  constant_noise,    //
  sample_noise,      //
  slow_noise,        // index: the term; other: 0 for its size and 1 for its time
  rising_noise,      // likewise
  rising_time,       // index: the term, whose time is too short beside the low-pass filter's
  occupancy,         // index: the state, or -1 when the fractions do not add up to one
  equilibrium,       // index and other: two states that never reach each other
  too_fast,          // value: the fastest exit rate times the duration
  not_finite,        // index: the sweep; other: the interval
  gradient,          // index: the parameter
  too_many_events,   // value: the expected number of transitions
  impossible_dwell,  // index: the dwell; other: 1 if only the jump that ends its sweep is impossible
  improbable_dwell,  // index: the dwell
  absorbing,         // index: a state from which the channel never gets to the other class
  unresolved,  // index: 1 if hardly any opening lasts as long as the resolution, 0 if hardly any shutting
  cell,        // index: the entry of Scheme::cell
  overcompensated,   // value: the cell's resistance
  membrane_voltage,  // value: where it has run off to
  escapes_clamp,     // value: the voltage at which a sub-step was too long
  whole_channels,    // value: the number of channels
  patch_states       // value: their number; index: that of the levels; other: that of the channels
};

struct Failure : std::exception {
  Cause cause;
  double value;
  std::int64_t level, index, other;  // -1 where they do not apply

  Failure(Cause cause_, double value_, std::int64_t level_ = -1, std::int64_t index_ = -1,
          std::int64_t other_ = -1)
      : cause(cause_), value(value_), level(level_), index(index_), other(other_) {}
  const char* what() const noexcept override { return "the model cannot be computed at these values"; }
};

}  // namespace macroir
