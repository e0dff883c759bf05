// The whole-cell circuit of Lei et al. (2020, 2025), with the amplifier's filters and noises, as one linear
// system. With the command V_c and the front panel's R*, C*, correction α, prediction β and lag τ:
//
//     U′ = (V_c − U) / ((1 − β) R* C*)      I_s = (V_c + αR*J + βR*C*U′ + offset − V) / R
//     C V′ = I_s − I_channels − g (V − E)   I = I_s − C*U′      τJ′ = I − J
//
// It is linear, so V and J are each the sum of a passive part, which the command drives, and a part that the
// channels drive. Only the second fluctuates. Voltages are in mV.
#pragma once

#include <complex>
#include <vector>

#include "macroir/kinetics/initial.hpp"
#include "macroir/observation/noise_spans.hpp"

namespace macroir {

// The indices of the states. The first `random` have a covariance, and are per channel but for w.
struct CircuitStates {
  int filter;  // how many of the low-pass filter's lead them; those of the noises follow
  int sum;     // of the samples, or without a filter the integral of the current
  int V = sum + 1, J = sum + 2;
  int w = sum + 3;  // the integral of the membrane's whole voltage over a sub-step
  int random = sum + 4;
  int passive_V = random, U = random + 1, passive_J = random + 2;
  int one = random + 3, command = random + 4, baseline = random + 5;  // inputs, which do not move
  int size = random + 6;

  int input() const { return filter ? 0 : sum; }  // what the current drives
};

// The coefficients at some parameter values, as blocks of one matrix. The same type holds adjoints.
template <class Scalar>
struct Coefficients {
  using Matrix = Eigen::Matrix<Scalar, Dynamic, Dynamic, Eigen::RowMajor>;
  CircuitStates at;
  Matrix all = Matrix::Zero(at.size + at.random + 5, at.size);

  auto At() { return all.topRows(at.size); }  // the row of states moves as z′ = z Aᵀ
  auto intensity() { return all.block(at.size, 0, at.random, at.random); }  // of the noises, divided by N
  // The steady state for a unit of one channel's current, and of each input. Here w is the voltage itself.
  auto steady() { return all.middleRows(at.size + at.random, 4); }
  Scalar& charging() { return all(all.rows() - 1, 0); }  // what a channel's current adds to V′
  Scalar& impulse() { return all(all.rows() - 1, 1); }   // what an edge of 1 mV adds to the input's state
};

class CircuitEquations : public Coefficients<double> {
 public:
  double norm = 0;  // a bound on the rates at which the states move

  CircuitEquations(const Scheme& scheme, const Circuit& panel, const LowPass& lowpass, Noise noise)
      : Coefficients{{lowpass.states, lowpass.states + scheme.noise_terms()}},
        scheme_(scheme),
        panel_(panel),
        lowpass_(lowpass),
        noise_(noise),
        registers_(scheme.cell) {
    registers_.resize(Scheme::cell_entries, -1);
    registers_.insert(registers_.end(), {scheme.channels, scheme.white_noise});
    for (const auto* terms : {&scheme.slow_noise, &scheme.rising_noise})
      for (const NoiseTerm& term : *terms) registers_.insert(registers_.end(), {term.size, term.time});
  }

  void set_parameters(const Kinetics& kinetics) {
    values_ = {panel_.resistance, panel_.capacitance};
    values_.resize(registers_.size());
    for (int k = 0; k < int(registers_.size()); ++k) {
      const double x = registers_[k] < 0 ? values_[k] : values_[k] = kinetics[registers_[k]];
      if (!std::isfinite(x) || (k <= capacitance && x <= 0) || (k == leak && x < 0))
        throw Failure(Cause::cell, x, -1, k);
    }
    if (panel_.correction * panel_.resistance >= values_[resistance])
      throw Failure(Cause::overcompensated, values_[resistance]);
    write(values_, *this);
    norm = lowpass_.norm + 2 * At().diagonal().tail(at.size - at.filter).cwiseAbs().maxCoeff() +
           2 / (panel_.lag * panel_.microsecond);
  }

  // The derivatives come from complex steps, which subtract nothing and so are exact.
  void set_parameters_rev(const Coefficients<double>& bar, Kinetics& kinetics) const {
    Coefficients<std::complex<double>> moved{at};
    for (std::size_t k = 0; k < registers_.size(); ++k) {
      if (registers_[k] < 0) continue;
      std::vector<std::complex<double>> values(values_.begin(), values_.end());
      const double step = 1e-20 * (values_[k] == 0 ? 1 : std::abs(values_[k]));
      values[k].imag(step);
      write(values, moved);
      kinetics.bar(registers_[k]) += moved.all.imag().cwiseProduct(bar.all).sum() / step;
    }
  }

  // The membrane's voltage at the start of a sweep, at which this leaves `kinetics` and `initial`. If there
  // are several, it is the first that the membrane would meet from the command.
  double resting_voltage(Kinetics& kinetics, Initial& initial, int level, double command) {
    const auto excess = [&](double V) {
      return steady()(0, at.w) * mean_current(kinetics, initial, level, V) + steady()(1, at.w) +
             steady()(2, at.w) * command - V;
    };
    double a = command + values_[offset], fa = excess(a), b = a, fb = fa;
    while (fa * fb > 0) {
      a = b;
      fa = fb;
      fb = excess(b += std::copysign(std::min(2.0, 2 * std::abs(fa) + 1e-9), fa));
      if (!(std::abs(b) < largest_voltage)) throw Failure(Cause::membrane_voltage, b, level);
    }
    // Regula falsi, in the Illinois form.
    for (int k = 0; k < 100 && std::abs(fb) > 1e-12; ++k) {
      const double c = b - fb * (b - a) / (fb - fa), fc = excess(c);
      if (fc * fb < 0) a = b;
      fa = fc * fb < 0 ? fb : fa / 2;
      b = c;
      fb = fc;
    }
    return b;
  }

  // That of one channel, with the initial occupancy at this voltage.
  double mean_current(Kinetics& kinetics, Initial& initial, int level, double V) const {
    kinetics.hold(panel_.voltage, V * panel_.millivolt);
    initial.forget();
    const Eigen::VectorXd& occupancy = initial.occupancy(kinetics, level);
    double mean = 0;
    for (int i = 0; i < scheme_.states(); ++i) mean += occupancy[i] * kinetics[scheme_.currents[i]];
    return mean;
  }

  static constexpr double largest_voltage = 1000;

 private:
  // The places in `registers_`. The size and the time of each term of noise follow.
  enum Entry { resistance, capacitance, leak, reversal, offset, stray, channels, white_noise, first_term };

  template <class T>
  void write(const std::vector<T>& x, Coefficients<T>& out) const {
    using Sum = Eigen::Matrix<T, Dynamic, 1>;  // a linear function of the states
    const auto state = [&](int index) -> Sum { return Sum::Unit(at.size, index); };
    const double megaohm = panel_.megaohm, picofarad = panel_.microsecond / megaohm;
    const double R_set = panel_.resistance * megaohm, C_set = panel_.capacitance * picofarad;
    const double corrected = panel_.correction * R_set, lag = panel_.lag * panel_.microsecond;
    const T R = x[resistance] * megaohm, C = x[capacitance] * picofarad, g = x[leak] * 1e-3 / megaohm;
    const T N = x[channels];
    const double passes = panel_.leak_subtracted ? 0 : 1, gain = lowpass_.gain;
    out.all.setZero();
    auto At = out.At();

    const Sum slope =
        (state(at.command) - state(at.U)) * (C_set > 0 ? 1 / ((1 - panel_.prediction) * R_set * C_set) : 0);
    const Sum series = (state(at.command) + corrected * state(at.passive_J) + x[offset] * state(at.one) +
                        panel_.prediction * R_set * C_set * slope - state(at.passive_V)) /
                       R;
    const Sum passive = series - C_set * slope, driven = (corrected * state(at.J) - state(at.V)) / R;
    At.col(at.U) = slope;
    At.col(at.passive_V) = (series - g * (state(at.passive_V) - x[reversal] * state(at.one))) / C;
    At.col(at.passive_J) = (passive - state(at.passive_J)) / lag;
    At.col(at.V) = (driven - g * state(at.V)) / C;
    At.col(at.J) = (driven - state(at.J)) / lag;
    At.col(at.w) = N * state(at.V) + state(at.passive_V);
    At.topLeftCorner(at.filter, at.filter) = lowpass_.A.leftCols(at.filter).transpose().cast<T>();
    At.col(at.input()) += gain * (driven + (passes * passive + state(at.baseline)) / N);
    out.charging() = -1.0 / C;
    out.impulse() = passes * gain * picofarad * x[stray] / N;

    // The noises are those of noise_spans.hpp.
    auto V = out.intensity();
    const int u = at.input();
    if (includes(noise_, Noise::uncorrelated)) V(u, u) = x[white_noise] * gain * gain / N;
    for (int k = 0, a = at.filter; a < at.sum; ++k, ++a) {
      const bool slow = k < int(scheme_.slow_noise.size());
      const T size = x[first_term + 2 * k] * double(includes(noise_, slow ? Noise::slow : Noise::rising)) / N;
      const T rate = 1.0 / x[first_term + 2 * k + 1];
      At(a, a) = -rate;
      At(a, u) = slow ? gain : -gain;
      V(a, a) = slow ? 2.0 * size * rate : size * rate * rate;
      if (slow) continue;
      V(u, u) += size * gain * gain;
      V(u, a) = V(a, u) = size * gain * rate;
    }

    const T uncorrected = R - corrected, share = 1.0 / (1.0 + g * uncorrected);
    const T currents[] = {share, g * share * (x[offset] - x[reversal]), g * share, 0.0};
    auto steady = out.steady();
    steady(0, at.J) = share;
    steady(0, at.V) = -uncorrected * share;
    steady(1, at.passive_V) = x[offset];
    steady(2, at.passive_V) = steady(2, at.U) = 1.0;
    for (int k = 0; k < 4; ++k) {
      if (k > 0) steady(k, at.passive_V) -= uncorrected * (steady(k, at.passive_J) = currents[k]);
      steady(k, at.w) = N * steady(k, at.V) + steady(k, at.passive_V);
      const T recorded = k == 0 ? share : (passes * currents[k] + double(k == 3)) / N;
      for (int a = 0; a < at.filter; ++a) steady(k, a) = recorded * lowpass_.steady[a];
    }
  }

  const Scheme& scheme_;
  const Circuit& panel_;
  LowPass lowpass_;
  Noise noise_;
  std::vector<int> registers_;
  std::vector<double> values_;
};

}  // namespace macroir
