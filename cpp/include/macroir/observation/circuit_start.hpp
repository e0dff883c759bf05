// The state at the start of a sweep behind a series resistance: the membrane rests at the voltage that its
// own current gives it, and each channel has always been in the state that it starts in.
#pragma once

#include "macroir/observation/circuit_tables.hpp"

namespace macroir {

class CircuitStart {
 public:
  CircuitStart(const Problem& problem, Kinetics& kinetics, CircuitTables& tables)
      : scheme_(problem.scheme),
        layout_(problem.layout()),
        kinetics_(kinetics),
        tables_(tables),
        at_(tables.equations.at),
        K_(problem.states()),
        initial_(problem.scheme),
        currents_(K_),
        open_noise_(K_) {}

  void forget() { level_ = -1; }

  // Sets the state vector x, which holds zeros, and returns the membrane's voltage.
  double mean(int level, PaddedVector& x) {
    find(level);
    x.head(K_) = mu_;
    x.segment(K_, at_.size) = tables_.equations.steady().transpose().lazyProduct(inputs_);
    return voltage_;
  }

  // For the level of the latest mean(). It is that of the noises of these tables, with or without the gating.
  void covariance(CircuitTables& noises, Noise noise, PaddedMatrix& D) const {
    const int top = K_ - tables_.first, n = tables_.size - top;
    D.setZero();
    D.block(top, top, n, n) = noises.stationary[0].topLeftCorner(n, n);
    if (!tables_.gates) return;
    if (includes(noise, Noise::open_channel))
      D.block(K_, K_, n, n) += mu_.dot(open_noise_) * noises.stationary[1];
    if (noise != Noise::all) return;
    const Eigen::RowVectorXd r = tables_.equations.steady().row(0).head(n);
    const Eigen::VectorXd excess = currents_.array() - inputs_[0], cross = mu_.cwiseProduct(excess);
    D.topLeftCorner(K_, K_) = -mu_ * mu_.transpose();
    D.block(0, K_, K_, n) = cross * r;
    D.block(K_, 0, n, K_) = r.transpose() * cross.transpose();
    D.block(K_, K_, n, n) += cross.dot(excess) * r.transpose() * r;
  }

  // D_bar is the derivative itself.
  void rev(int level, const PaddedVector& x_bar, const PaddedMatrix& D_bar) {
    find(level);
    const int top = K_ - tables_.first, n = tables_.size - top;
    const auto steady = tables_.equations.steady();
    const auto z_bar = x_bar.segment(K_, at_.size);
    Eigen::VectorXd mu_bar = x_bar.head(K_), currents_bar = Eigen::VectorXd::Zero(K_);
    double mean_bar = steady.row(0).dot(z_bar), open_bar = 0;
    tables_.bar.steady() += inputs_.lazyProduct(z_bar.transpose());
    tables_.stationary_bar[0].topLeftCorner(n, n) += D_bar.block(top, top, n, n);
    if (tables_.gates) {
      const auto corner = D_bar.block(K_, K_, n, n);
      const Eigen::VectorXd r = steady.row(0).head(n), excess = currents_.array() - inputs_[0];
      const Eigen::VectorXd cross = mu_.cwiseProduct(excess), along = corner.lazyProduct(r);
      const Eigen::VectorXd cross_bar = 2 * D_bar.block(0, K_, K_, n).lazyProduct(r);
      const double variance_bar = r.dot(along);
      open_bar = corner.cwiseProduct(tables_.stationary[1]).sum();
      tables_.stationary_bar[1] += mu_.dot(open_noise_) * corner;
      tables_.bar.steady().row(0).head(n) +=
          2 * (D_bar.block(K_, 0, n, K_).lazyProduct(cross) + cross.dot(excess) * along).transpose();
      mu_bar += (cross_bar + variance_bar * excess).cwiseProduct(excess) + open_bar * open_noise_ -
                2 * D_bar.topLeftCorner(K_, K_).lazyProduct(mu_);
      currents_bar = mu_.cwiseProduct(cross_bar + 2 * variance_bar * excess);
      mean_bar -= mu_.dot(cross_bar);
    }
    kinetics_.set_level(level);
    kinetics_.bar(scheme_.baseline) += steady.row(3).dot(z_bar);
    kinetics_.set_level_rev();

    // The voltage is a root of V = w, so its adjoint goes to w.
    const auto mean_at = [&](double V) {
      return tables_.equations.mean_current(kinetics_, initial_, level, V);
    };
    constexpr double h = 1e-3;
    const double loop_gain = steady(0, at_.w) * (mean_at(voltage_ + h) - mean_at(voltage_ - h)) / (2 * h);
    mean_at(voltage_);
    const double w_bar =
        channels_rev(mu_bar + mean_bar * currents_, currents_bar + mean_bar * mu_, open_bar) /
        (1 - loop_gain);
    tables_.bar.steady().col(at_.w) += w_bar * inputs_;
    channels_rev(w_bar * steady(0, at_.w) * currents_, w_bar * steady(0, at_.w) * mu_, 0);
    kinetics_.release();
  }

 private:
  void find(int level) {
    if (level == level_) return;
    voltage_ = tables_.equations.resting_voltage(kinetics_, initial_, level, layout_.command(level));
    mu_ = initial_.occupancy(kinetics_, level);
    for (int i = 0; i < K_; ++i) {
      currents_[i] = kinetics_[scheme_.currents[i]];
      open_noise_[i] = kinetics_[scheme_.open_noise[i]];
    }
    kinetics_.release();
    kinetics_.set_level(level_ = level);
    inputs_ << mu_.dot(currents_), 1, layout_.command(level), kinetics_[scheme_.baseline];
  }

  // Passes these adjoints to the Kinetics, and returns that of the voltage.
  double channels_rev(const Eigen::VectorXd& mu_bar, const Eigen::VectorXd& currents_bar, double open_bar) {
    double& voltage_bar = kinetics_.bar(scheme_.program.parameters + layout_.circuit.voltage) = 0;
    for (int i = 0; i < K_; ++i) {
      kinetics_.bar(scheme_.currents[i]) += currents_bar[i];
      kinetics_.bar(scheme_.open_noise[i]) += open_bar * mu_[i];
    }
    initial_.occupancy_rev(kinetics_, mu_bar.data());
    return voltage_bar * layout_.circuit.millivolt;
  }

  const Scheme& scheme_;
  const Layout& layout_;
  Kinetics& kinetics_;
  CircuitTables& tables_;
  const CircuitStates& at_;
  int K_;
  Initial initial_;
  int level_ = -1;
  double voltage_ = 0;
  Eigen::VectorXd mu_, currents_, open_noise_;
  Eigen::Vector4d inputs_;  // one channel's mean current, and the circuit's three inputs
};

}  // namespace macroir
