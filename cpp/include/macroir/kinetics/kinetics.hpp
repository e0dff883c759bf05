// Runs a scheme's rate program for one parameter vector and one stimulus level, and checks the results.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "macroir/kinetics/scheme.hpp"
#include "macroir/runtime/failure.hpp"

namespace macroir {

class Kinetics {
 public:
  // stimuli: (levels, program.stimuli). Both arguments must outlive this object.
  Kinetics(const Scheme& scheme, const std::vector<double>& stimuli)
      : scheme_(scheme),
        program_(scheme.program),
        stimuli_(stimuli),
        value_(program_.registers()),
        bar_(program_.registers()) {
    std::copy(program_.constants.begin(), program_.constants.end(),
              value_.begin() + program_.parameters + program_.stimuli);
  }

  const Scheme& scheme() const { return scheme_; }
  int level() const { return level_; }
  // Changes with the parameters, so that tables can tell whether they are still valid. Never zero after that.
  std::uint64_t version() const { return version_; }
  // The value of a register, and its adjoint.
  double operator[](int reg) const { return value_[reg]; }
  double& bar(int reg) { return bar_[reg]; }

  void zero_adjoints() { std::fill(bar_.begin(), bar_.end(), 0.0); }

  void set_parameters(const double* parameters) {
    ++version_;
    set_channels(parameters);
  }

  // For parameters that differ from the last ones only in what sets the number of channels.
  void set_channels(const double* parameters) {
    release();
    std::copy_n(parameters, program_.parameters, value_.begin());
    zero_adjoints();
    run(program_, 0, program_.steady, value_.data());
    if (value_[scheme_.channels] == 0) throw Failure(Cause::channels, 0);
    not_negative(scheme_.channels, Cause::channels);
    not_negative(scheme_.white_noise, Cause::white_noise);
    not_negative(scheme_.constant_noise, Cause::constant_noise);
    if (scheme_.sample_noise >= 0) not_negative(scheme_.sample_noise, Cause::sample_noise);
    check_terms(scheme_.slow_noise, Cause::slow_noise);
    check_terms(scheme_.rising_noise, Cause::rising_noise);
  }

  void set_parameters_rev(double* gradient) {
    run_rev(program_, 0, program_.steady, value_.data(), bar_.data());
    std::copy_n(bar_.begin(), program_.parameters, gradient);
  }

  // Until release(), one stimulus has this value at every level. Call set_level() afterwards.
  void hold(int stimulus, double value) {
    held_ = stimulus;
    held_value_ = value;
    level_ = -1;
  }
  void release() { hold(-1, 0); }

  void set_level(int level) {
    if (level == level_) return;
    level_ = level;
    std::copy_n(stimuli_.begin() + std::ptrdiff_t(level) * program_.stimuli, program_.stimuli,
                value_.begin() + program_.parameters);
    if (held_ >= 0) value_[program_.parameters + held_] = held_value_;
    run(program_, program_.steady, int(program_.instructions.size()), value_.data());
    for (int t = 0; t < int(scheme_.transitions.size()); ++t)
      not_negative(scheme_.transitions[t].rate, Cause::rate, t);
    for (int i = 0; i < scheme_.states(); ++i) {
      finite(scheme_.currents[i], Cause::current, i);
      not_negative(scheme_.open_noise[i], Cause::open_noise, i);
    }
    finite(scheme_.baseline, Cause::baseline);
  }

  // The next level overwrites the registers, so call this first if adjoints were added at this one.
  void set_level_rev() {
    run_rev(program_, program_.steady, int(program_.instructions.size()), value_.data(), bar_.data());
  }

 private:
  void finite(int reg, Cause cause, int index = -1) const {
    if (!std::isfinite(value_[reg])) throw Failure(cause, value_[reg], level_, index);
  }
  void not_negative(int reg, Cause cause, int index = -1) const {
    if (!(value_[reg] >= 0 && value_[reg] < HUGE_VAL)) throw Failure(cause, value_[reg], level_, index);
  }
  void check_terms(const std::vector<NoiseTerm>& terms, Cause cause) const {
    for (int k = 0; k < int(terms.size()); ++k) {
      const double size = value_[terms[k].size], time = value_[terms[k].time];
      if (!(size >= 0 && size < HUGE_VAL)) throw Failure(cause, size, -1, k, 0);
      if (!(time > 0 && time < HUGE_VAL)) throw Failure(cause, time, -1, k, 1);
    }
  }

  const Scheme& scheme_;
  const Program& program_;
  const std::vector<double>& stimuli_;
  std::vector<double> value_, bar_;
  int level_ = -1, held_ = -1;
  double held_value_ = 0;
  std::uint64_t version_ = 0;
};

}  // namespace macroir
