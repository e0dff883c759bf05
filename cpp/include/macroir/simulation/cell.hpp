// A patch of channels behind a series resistance. It has the members of the sources in channels.hpp, and its
// current is what the amplifier passes to its filter.
//
// The channels see a voltage that is frozen for steps far shorter than the membrane's time constant, and make
// every transition. The circuit is moved exactly, under their mean current in each step.
#pragma once

#include "macroir/observation/circuit.hpp"
#include "macroir/simulation/channels.hpp"
#include "macroir/simulation/linear_system.hpp"

namespace macroir::simulation {

class Cell {
 public:
  Cell(Kinetics& kinetics, const Layout& layout, int start_level, Random& random, Interrupt& interrupt)
      : kinetics_(kinetics),
        layout_(layout),
        random_(random),
        equations_(kinetics.scheme(), layout.circuit, LowPass(Layout{}), Noise::sample),
        at_(equations_.at),
        level_(start_level),
        N_(kinetics[kinetics.scheme().channels]),
        patch_(at_rest(), start_level, random, interrupt),
        A_(generator()),
        system_(A_, Eigen::MatrixXd::Zero(A_.rows(), 0), equations_.norm, random),
        z_(Eigen::VectorXd::Zero(A_.rows())) {
    patch_.enter(level_);
    const Eigen::Vector4d inputs(patch_.input().current / N_, 1, layout.command(level_), 0);
    z_.head(at_.size) = equations_.steady().transpose().lazyProduct(inputs);
    z_.segment<3>(at_.one) = inputs.tail<3>();
    z_[at_.size] = inputs[0];
    release();
  }

  void set_level(int level) {
    const double edge = layout_.command(level) - layout_.command(level_);
    charge_ += N_ * equations_.impulse() * edge;
    z_[at_.command] = layout_.command(level_ = level);
    release();
  }

  Input input() const { return {N_ * A_.row(at_.sum).dot(z_), 0}; }

  template <class Sink>
  void run(double t, const Sink& sink) {
    if (t <= 0) return;
    const double conductance = std::abs(current_at(voltage() + 1) - current_at(voltage()));
    const double rate = std::abs(equations_.charging()) * (conductance + 1 / uncorrected_) - A_(at_.V, at_.V);
    // Each step is t over a power of two, so that few lengths occur.
    for (double done = 0; done < 1;) {
      const double slope = N_ * A_.row(at_.V).dot(z_) + A_.row(at_.passive_V).dot(z_);
      const double bend = A_.row(at_.U).dot(z_), speed = std::max(std::abs(slope), std::abs(bend));
      double share = std::exp2(-std::ceil(std::log2(std::max(1.0, t * (10 * rate + 2 * speed)))));
      while (std::fmod(done, share) != 0) share /= 2;
      const double dt = share * t;
      if (!(dt > 1e-12 * t && std::abs(voltage()) < CircuitEquations::largest_voltage))
        throw Failure(Cause::membrane_voltage, voltage(), level_);
      current_at(voltage() + slope * dt / 2);
      double charge = 0, open_noise = 0;
      patch_.run(dt, [&](Input input, double held) {
        charge += input.current * held;
        open_noise += input.open_noise * held;
      });
      if (open_noise > 0) charge += std::sqrt(open_noise) * random_.normal();
      z_[at_.size] = charge / dt / N_;
      z_[at_.sum] = z_[at_.w] = 0;
      system_.step(z_, dt, 0);
      // The stray capacitance takes its charge at once.
      const double instant = charge_ == 0 ? 0 : 1e-4 * dt, current = N_ * z_[at_.sum] / dt;
      if (instant > 0) sink({current + std::exchange(charge_, 0) / instant, 0}, instant);
      sink({current, 0}, dt - instant);
      done += share;
    }
    release();
  }

  void skip(double t) {
    run(t, [](Input, double) {});
  }

 private:
  Kinetics& at_rest() {
    equations_.set_parameters(kinetics_);
    Initial initial(kinetics_.scheme());
    equations_.resting_voltage(kinetics_, initial, level_, layout_.command(level_));
    uncorrected_ = -equations_.steady()(0, at_.V) / equations_.steady()(0, at_.J);
    return kinetics_;
  }

  // One channel's mean current is a further input.
  Eigen::MatrixXd generator() {
    Eigen::MatrixXd A = Eigen::MatrixXd::Zero(at_.size + 1, at_.size + 1);
    A.topLeftCorner(at_.size, at_.size) = equations_.At().transpose();
    A(at_.V, at_.size) = equations_.charging();
    return A;
  }

  double voltage() const { return N_ * z_[at_.V] + z_[at_.passive_V]; }

  // Puts the channels at this voltage, and returns their current.
  double current_at(double V) {
    kinetics_.hold(layout_.circuit.voltage, V * layout_.circuit.millivolt);
    patch_.enter(level_);
    return patch_.input().current;
  }

  void release() {
    kinetics_.release();
    kinetics_.set_level(level_);
  }

  Kinetics& kinetics_;
  const Layout& layout_;
  Random& random_;
  CircuitEquations equations_;
  CircuitStates at_;
  int level_;
  double N_, uncorrected_ = 0;  // the second is the resistance that the correction leaves
  Patch patch_;
  Eigen::MatrixXd A_;
  LinearSystem system_;
  Eigen::VectorXd z_;
  double charge_ = 0;  // of the stray capacitance, which has not been recorded yet
};

}  // namespace macroir::simulation
