// The likelihood of one sample from channels that open and shut, beside its closed form.
#include <cmath>
#include <cstdio>
#include <macroir/likelihood.hpp>

int main() {
  // Registers hold the parameters and then the constants.
  enum { opening, closing, current, channels, zero };
  const double values[] = {100, 300, -1, 200}, t = 1e-3, y = -47;

  macroir::Scheme scheme;
  scheme.program.parameters = 4;
  scheme.program.constants = {0};
  scheme.transitions = {{0, 1, opening}, {1, 0, closing}};
  scheme.currents = {zero, current};
  scheme.open_noise = {zero, zero};
  scheme.channels = channels;
  scheme.baseline = scheme.white_noise = scheme.constant_noise = zero;

  // One sweep, of one run, of one interval, of one piece.
  macroir::Samples samples;
  samples.data = &y;
  samples.size = 1;
  macroir::Layout layout;
  layout.first_piece = {0, 1};
  layout.piece_level = {0};
  layout.piece_duration = {t};
  layout.run_interval = {0};
  layout.run_length = {1};
  layout.sweeps = {{0, 1, 0, samples}};

  const macroir::Likelihood like(macroir::Problem(scheme, layout, {}));
  macroir::Interrupt interrupt;
  const double loglik = like.value(values, interrupt).loglik;

  const double rate = values[opening] + values[closing], p = values[opening] / rate, x = rate * t;
  const double mean = values[channels] * p * values[current];
  const double variance = mean * (1 - p) * values[current] * 2 * (x + std::expm1(-x)) / (x * x);
  const double expected = -(std::log(2 * std::acos(-1.0) * variance) + std::pow(y - mean, 2) / variance) / 2;
  std::printf("log-likelihood %.12f, closed form %.12f\n", loglik, expected);
  return std::abs(loglik - expected) < 1e-12 ? 0 : 1;
}
