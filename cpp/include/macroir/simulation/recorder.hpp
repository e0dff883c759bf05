// Records a simulated current as the instrument would: through its low-pass filters, and with its noises.
#pragma once

#include <optional>

#include "macroir/observation/lowpass.hpp"
#include "macroir/simulation/channels.hpp"
#include "macroir/simulation/linear_system.hpp"

namespace macroir::simulation {

// The low-pass filter's response to the channels, the baseline and the open-channel noise.
class FilteredCurrent {
 public:
  FilteredCurrent(const LowPass& lowpass, double sample_interval, Random& random)
      : sample_interval_(sample_interval),
        settling_(settling_times * lowpass.slowest),
        steady_(lowpass.steady.head(lowpass.states)),
        system_(lowpass.A.leftCols(lowpass.states),
                Eigen::MatrixXd::Identity(lowpass.states, 1) * lowpass.gain, lowpass.norm, random),
        lag_(steady_) {}

  double settling() const { return settling_; }

  // Starts as if the input had always been this.
  void settle(Input input) {
    input_ = input;
    held_ = 0;
    lag_.setZero();
    system_.step(lag_, settling_, std::sqrt(input.open_noise));
  }

  // Most transitions leave the input as it is, so the filter is moved only when it changes or is read.
  void feed(Input input, double t) {
    if (input.current != input_.current || input.open_noise != input_.open_noise) {
      catch_up();
      lag_ += (input_.current - input.current) * steady_;
      input_ = input;
    }
    held_ += t;
  }

  double output() {
    catch_up();
    return input_.current + lag_[lag_.size() - 1];
  }

 private:
  void catch_up() {
    const double scale = std::sqrt(input_.open_noise);
    if (std::abs(held_ - sample_interval_) < 1e-14 * sample_interval_)
      system_.step(lag_, sample_interval_, scale);
    else if (held_ >= settling_)
      system_.step(lag_, settling_, scale);
    else if (held_ > 0)
      system_.step_once(lag_, held_, scale);
    held_ = 0;
  }

  double sample_interval_, settling_;
  Eigen::VectorXd steady_;
  LinearSystem system_;
  Eigen::VectorXd lag_;  // the states, less what they settle to under the present input
  Input input_;
  double held_ = 0;  // how long that input has lasted since lag_ was moved
};

// The instrument's noises, which are independent of the channels. The states are those of the filter, or else
// one for the integral of the noise, and then one for each term of coloured noise. Without a filter, white
// noise needs no state and is left to the caller.
class InstrumentNoise {
 public:
  InstrumentNoise(const Kinetics& kinetics, const LowPass& lowpass, Random& random)
      : output_(std::max(0, lowpass.output())),
        z_(Eigen::VectorXd::Zero(output_ + 1 + kinetics.scheme().noise_terms())),
        slowest_(lowpass.slowest),
        system_(make_system(kinetics, lowpass, random)) {
    system_.step(z_, settling_times * slowest_);
  }

  // Behind a filter: its output now. Then this moves on by t.
  double sample(double t) {
    const double now = z_[output_];
    system_.step(z_, t);
    return now;
  }

  // Without a filter: the integral over the next t.
  double integral(double t) {
    z_[output_] = 0;
    system_.step(z_, t);
    return z_[output_];
  }

 private:
  LinearSystem make_system(const Kinetics& kinetics, const LowPass& lowpass, Random& random) {
    const Scheme& scheme = kinetics.scheme();
    const int p = lowpass.states, n = int(z_.size());
    Eigen::MatrixXd A = Eigen::MatrixXd::Zero(n, n), B = A;
    A.topLeftCorner(p, p) = lowpass.A.leftCols(p);
    if (p) B(0, 0) = lowpass.gain * std::sqrt(kinetics[scheme.white_noise]);
    double norm = lowpass.norm;
    int x = output_ + 1;
    for (const auto* terms : {&scheme.slow_noise, &scheme.rising_noise}) {
      for (const NoiseTerm& term : *terms) {
        const double sd = std::sqrt(kinetics[term.size]), tau = kinetics[term.time];
        A(x, x) = -1 / tau;
        if (terms == &scheme.slow_noise) {
          A(0, x) = lowpass.gain;
          B(x, x) = sd * std::sqrt(2 / tau);
        } else {
          A(0, x) = -lowpass.gain;
          B(x, x) = sd / tau;
          B(0, x) = sd * lowpass.gain;
        }
        norm = std::max(norm, 1 / tau);
        slowest_ = std::max(slowest_, tau);
        ++x;
      }
    }
    return {A, B, norm, random};
  }

  int output_;
  Eigen::VectorXd z_;
  double slowest_;
  LinearSystem system_;
};

// `Channels` is one of the classes of channels.hpp.
template <class Channels>
class Recorder {
 public:
  Recorder(Kinetics& kinetics, const Layout& layout, int start_level, Channels& channels, Random& random,
           Interrupt& interrupt)
      : scheme_(kinetics.scheme()),
        layout_(layout),
        kinetics_(kinetics),
        channels_(channels),
        random_(random),
        interrupt_(interrupt) {
    const LowPass lowpass(layout);
    if (lowpass.states > 0 || scheme_.noise_terms() > 0) noise_.emplace(kinetics, lowpass, random);
    if (lowpass.states == 0) return;
    channels.set_level(start_level);
    filtered_.emplace(lowpass, layout.sample_interval, random);
    filtered_->settle({channels.input().current + kinetics[scheme_.baseline], channels.input().open_noise});
  }

  // Moves through one distinct interval, and returns its observation, or NaN if it has none.
  double interval(int index, bool observed) {
    double duration = 0;
    for_each_piece(index, [&](double t) { duration += t; }, false);
    if (!observed || duration == 0) {
      skip(index, duration);
      return NAN;
    }
    double variance = 0;
    const double mean =
        filtered_ ? mean_of_samples(index, duration) : mean_of_input(index, duration, variance);
    variance += kinetics_[scheme_.constant_noise];
    if (scheme_.sample_noise >= 0)
      variance += kinetics_[scheme_.sample_noise] * layout_.sample_interval / duration;
    const double current = mean + std::sqrt(variance) * random_.normal();
    if (!std::isfinite(current)) throw Failure(Cause::current, current, kinetics_.level(), 0);
    return current;
  }

 private:
  template <class Action>
  void for_each_piece(int index, const Action& action, bool set_level = true) {
    for (std::int64_t p = layout_.first_piece[index]; p < layout_.first_piece[index + 1]; ++p) {
      if (set_level) channels_.set_level(layout_.piece_level[p]);
      action(layout_.piece_duration[p]);
    }
  }

  void feed(double t) {
    interrupt_.tick(2000);
    const double baseline = kinetics_[scheme_.baseline];
    channels_.run(t, [&](Input input, double held) {
      filtered_->feed({input.current + baseline, input.open_noise}, held);
    });
  }

  // Only the end of an unobserved interval is still in the filter afterwards.
  void skip(int index, double duration) {
    double forgotten = filtered_ ? duration - filtered_->settling() : HUGE_VAL;
    for_each_piece(index, [&](double t) {
      const double skipped = std::clamp(forgotten, 0.0, t);
      if (forgotten > 0) channels_.skip(skipped);
      if (skipped < t) feed(t - skipped);
      forgotten -= skipped;
    });
    if (noise_) noise_->sample(duration);
  }

  // Sets `variance` to that of the white noises, which are drawn by the caller.
  double mean_of_input(int index, double duration, double& variance) {
    double charge = 0, open_noise = 0;
    for_each_piece(index, [&](double t) {
      channels_.run(t, [&](Input input, double held) {
        charge += held * input.current;
        open_noise += held * input.open_noise;
      });
      charge += kinetics_[scheme_.baseline] * t;
    });
    variance = (open_noise / duration + kinetics_[scheme_.white_noise]) / duration;
    return (charge + (noise_ ? noise_->integral(duration) : 0)) / duration;
  }

  double mean_of_samples(int index, double duration) {
    const SampleClock clock(layout_, index);
    const double dt = layout_.sample_interval, length = clock.samples(duration);
    double time = 0, position = 0, sum = 0;  // the position counts samples
    for_each_piece(index, [&](double t) {
      for (const double end = clock.samples(time += t); position < end;) {
        if (position == std::floor(position))
          sum += filtered_->output() + noise_->sample(std::min(1.0, length - position) * dt);
        const double next = std::min(end, std::floor(position) + 1);
        feed((next - position) * dt);
        position = next;
      }
    });
    return sum / std::ceil(length);
  }

  const Scheme& scheme_;
  const Layout& layout_;
  Kinetics& kinetics_;
  Channels& channels_;
  Random& random_;
  Interrupt& interrupt_;
  std::optional<FilteredCurrent> filtered_;
  std::optional<InstrumentNoise> noise_;
};

}  // namespace macroir::simulation
