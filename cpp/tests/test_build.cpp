// Tests the functions that build a scheme and a layout, against closed forms.
#include <cmath>
#include <cstdio>

#include "macroir/build.hpp"
#include "macroir/likelihood.hpp"
#include "macroir/runtime/processor.hpp"

namespace {

using namespace macroir;

int passed = 0, failed = 0;

void expect(bool condition, const char* what) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED: %s\n", what);
}

// Two sweeps of one sample, from channels that open and shut.
void test_closed_form() {
  const double t = 1e-3, y[] = {-47, 20}, ligand[] = {2, 5}, voltage[] = {-50, 30};
  const Model model =
      make_model({{{0, 1, 50, true}, {1, 0, 300, false, -0.02}}, {0, 0.02}, 200, 1e-3, 1.5, 5.0});
  const Layout layout = make_layout({{y, 1, ligand, voltage}, {y + 1, 1, ligand + 1, voltage + 1}}, t);
  double expected = 0;
  for (int s = 0; s < 2; ++s) {
    const double opening = 50 * ligand[s], rate = opening + 300 * std::exp(-0.02 * voltage[s]);
    const double p = opening / rate, x = rate * t, unitary = 0.02 * (voltage[s] - 5),
                 mean = 200 * p * unitary;
    const double variance = mean * (1 - p) * unitary * 2 * (x + std::expm1(-x)) / (x * x) + 1e-3 / t;
    expected -= (std::log(2 * std::acos(-1.0) * variance) + std::pow(y[s] - mean - 1.5, 2) / variance) / 2;
  }
  Interrupt never;
  const double loglik = Likelihood({model.scheme, layout, {}}).value(model.values.data(), never).loglik;
  expect(std::abs(loglik - expected) < 1e-10, "the closed form");
  expect(model.names[2] == "slope 1->0" && model.names.back() == "reversal", "the names");
}

void test_runs_and_classes() {
  const double y[5] = {}, ligand[] = {1, 1, 2, 1, 1};
  const Layout layout = make_layout({{y, 5, ligand}}, 1);
  expect(layout.levels == 2 && layout.run_length == std::vector<std::int64_t>{2, 1, 2}, "the runs");
  const Model model = make_model({{{0, 1, 1}}, {-2, 0, -1, -2}});
  expect(model.classes == std::vector<int>{2, 0, 1, 2}, "the classes");
  expect(model.scheme.currents[0] == model.scheme.currents[3], "equal currents share a parameter");
}

void test_lowpass() {
  for (int poles = 1; poles <= 8; ++poles) {
    Layout layout;
    add_lowpass(layout, 3, poles);
    // A Bessel filter is known by its gain at the cut-off, and by a delay that hardly depends on frequency.
    const auto response = [&](double frequency) {
      const std::complex<double> s(0, 2 * std::acos(-1.0) * frequency);
      std::complex<double> gain = 1;
      for (const auto& pole : layout.lowpass) {
        gain *= pole / (pole - s);
        if (pole.imag() != 0) gain *= std::conj(pole) / (std::conj(pole) - s);
      }
      return gain;
    };
    expect(layout.lowpass_states() == poles && std::abs(std::norm(response(3)) - 0.5) < 1e-10, "the cut-off");
    const double bend = std::arg(response(0.3)) / std::arg(response(0.15)) - 2;
    expect(std::abs(bend) < 0.6 * std::pow(0.01, poles) + 1e-11, "the delay");
  }
}

}  // namespace

int main() {
  test_closed_form();
  test_runs_and_classes();
  test_lowpass();
  expect(supported_instruction_sets().back() == "baseline", "every processor runs the baseline");
  std::printf("build: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
