// The layout of a recording: its timing and stimuli without their repetitions.
//
// A level is one set of values of the stimuli. A piece is a time at one level. An interval, which has one
// observation, is a list of pieces. A run is one interval repeated, and a sweep is a list of runs.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <vector>

#include "macroir/kinetics/scheme.hpp"

namespace macroir {

// Observed currents, borrowed from the caller in the type and stride they are stored in. NaN is unobserved.
struct Samples {
  enum class Type { float64, float32, int16 };
  const void* data = nullptr;  // may be null in a simulation, which then observes every interval
  Type type = Type::float64;
  std::ptrdiff_t stride = sizeof(double);  // in bytes
  std::int64_t size = 0;
  double scale = 1;  // converts a stored value to the model's unit

  void read(std::int64_t first, int count, double* out, int out_stride = 1) const {
    switch (type) {
      case Type::float64:
        return read_as<double>(first, count, out, out_stride);
      case Type::float32:
        return read_as<float>(first, count, out, out_stride);
      case Type::int16:
        return read_as<std::int16_t>(first, count, out, out_stride);
    }
  }

 private:
  template <class T>
  void read_as(std::int64_t first, int count, double* out, int out_stride) const {
    const double factor = scale;  // `out` might alias the member
    for (int i = 0; i < count; ++i) {
      T stored;  // copied, because a mapped file need not be aligned
      std::memcpy(&stored, static_cast<const char*>(data) + (first + i) * stride, sizeof stored);
      out[i * out_stride] = factor * double(stored);
    }
  }
};

struct Sweep {
  std::int64_t first_run, end_run;
  int start_level;  // the level at which the sweep starts in equilibrium
  Samples current;
};

// The front panel of a whole-cell amplifier, and the sizes of its units in the model's.
struct Circuit {
  int voltage = -1;  // the stimulus that is the command, or −1 for an ideal clamp
  double millivolt = 1, microsecond = 1;
  double megaohm = 1;                      // in mV for each unit of current
  double resistance = 0, capacitance = 0;  // in MΩ and pF
  double correction = 0, prediction = 0;   // fractions
  double lag = 10;                         // in µs
  bool leak_subtracted = false;            // whether the response of a cell without channels was taken off
};

struct Layout {
  int levels = 1;
  std::vector<double> stimuli;  // (levels, program.stimuli)

  // Distinct interval d is the pieces [first_piece[d], first_piece[d + 1]).
  std::vector<std::int64_t> first_piece{0};
  std::vector<int> piece_level;
  std::vector<double> piece_duration;

  // Run r repeats the distinct interval run_interval[r], run_length[r] times.
  std::vector<int> run_interval;
  std::vector<std::int64_t> run_length;
  std::vector<Sweep> sweeps;

  // The time between two samples of the digitiser. A low-pass filter and Scheme::sample_noise need it, and a
  // circuit uses it if it is not zero.
  double sample_interval = 0;
  // The poles of all the low-pass filters in series, in radians per unit of time; of a conjugate pair, only
  // one. With a filter, an observation is the mean of the samples in its interval, the first of which is read
  // at the interval's start.
  std::vector<std::complex<double>> lowpass{};
  Circuit circuit{};

  bool has_circuit() const { return circuit.voltage >= 0; }
  // In mV.
  double command(int level) const {
    return stimuli[stimuli.size() / levels * level + circuit.voltage] / circuit.millivolt;
  }
  int lowpass_states() const {
    int states = 0;
    for (const auto& pole : lowpass) states += pole.imag() == 0 ? 1 : 2;
    return states;
  }
  int distinct_intervals() const { return int(first_piece.size()) - 1; }
  std::int64_t intervals() const {
    std::int64_t total = 0;
    for (const Sweep& sweep : sweeps) total += sweep.current.size;
    return total;
  }
};

// Converts the times within one distinct interval to numbers of samples, and removes their round-off.
class SampleClock {
 public:
  SampleClock(const Layout& layout, int interval) : step_(layout.sample_interval) {
    double duration = 0;
    for (auto p = layout.first_piece[interval]; p < layout.first_piece[interval + 1]; ++p)
      duration += layout.piece_duration[p];
    // A sampling rate that was given to a few digits still makes the interval a whole number of samples.
    const double whole = std::round(duration / step_);
    if (whole > 0 && std::abs(duration / step_ - whole) <= 1e-4 * whole) step_ = duration / whole;
  }

  double samples(double time) const {
    const double exact = time / step_, whole = std::round(exact);
    return std::abs(exact - whole) <= 1e-9 + 1e-13 * whole ? whole : exact;
  }

 private:
  double step_;
};

// Another name for Layout, which programs written for the first release use.
using Protocol = Layout;

inline void validate(const Layout& p, const Scheme& scheme) {
  const auto below = [](std::int64_t index, std::size_t end) {
    return index >= 0 && std::size_t(index) < end;
  };
  require(p.levels > 0 && p.stimuli.size() == std::size_t(p.levels) * scheme.program.stimuli,
          "layout: one value per level and stimulus");
  require(p.piece_level.size() == p.piece_duration.size() && !p.first_piece.empty() &&
              p.first_piece.front() == 0 && std::size_t(p.first_piece.back()) == p.piece_level.size(),
          "layout: the intervals do not cover the pieces");
  for (int d = 0; d < p.distinct_intervals(); ++d)
    require(p.first_piece[d] < p.first_piece[d + 1], "layout: an interval has no piece");
  for (int level : p.piece_level) require(below(level, p.levels), "layout: a level is out of range");
  for (double t : p.piece_duration) require(t >= 0 && std::isfinite(t), "layout: a bad duration");
  if (!p.lowpass.empty() || scheme.sample_noise >= 0)
    require(p.sample_interval > 0 && std::isfinite(p.sample_interval),
            "layout: the sample interval is needed");
  for (const auto& pole : p.lowpass)
    require(pole.real() < 0 && std::isfinite(std::abs(pole)), "layout: a pole of the low-pass is not stable");
  for (double t : p.piece_duration)
    require(p.lowpass.empty() || t < 1e15 * p.sample_interval, "layout: a piece has too many samples");
  if (const Circuit& c = p.circuit; p.has_circuit())
    require(c.voltage < scheme.program.stimuli && c.millivolt > 0 && c.microsecond > 0 && c.megaohm > 0 &&
                c.lag > 0 && c.prediction < 1 && (c.resistance > 0 || c.capacitance == 0),
            "layout: the circuit is impossible");
  require(p.run_interval.size() == p.run_length.size(), "layout: one length per run");
  std::int64_t run = 0;
  for (const Sweep& sweep : p.sweeps) {
    require(sweep.first_run == run && sweep.end_run > run && below(sweep.end_run - 1, p.run_length.size()),
            "layout: the sweeps do not follow the runs");
    require(below(sweep.start_level, p.levels), "layout: a starting level is out of range");
    std::int64_t left = sweep.current.size;
    for (; run < sweep.end_run; left -= p.run_length[run++])
      require(below(p.run_interval[run], p.distinct_intervals()) && p.run_length[run] > 0 &&
                  p.run_length[run] <= left,
              "layout: a run is out of range");
    require(left == 0, "layout: one current per interval");
  }
  require(run > 0 && std::size_t(run) == p.run_length.size(), "layout: a run is in no sweep");
}

}  // namespace macroir
