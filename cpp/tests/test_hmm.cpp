// Tests the switching filter where Python cannot: under the sanitizers, at every size of its rows and blocks.
#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>

#include "macroir/hmm_likelihood.hpp"

namespace {

using namespace macroir;

// C ⇄ S ⇄ O, in which S is shut or a sublevel, at two levels of a stimulus that changes within a sample.
HmmProblem chain(const std::vector<double>& current, bool sublevel, bool filtered, bool marks) {
  enum { up, down, unitary, channels, white, time, ligand, zero, half, binding };
  HmmProblem problem;
  Scheme& scheme = problem.scheme;
  scheme.program = {6, 1, {0.0, 0.5}, {{Op::multiply, up, ligand}}, 0};
  scheme.transitions = {{0, 1, binding}, {1, 0, down}, {1, 2, up}, {2, 1, down}};
  scheme.currents = {zero, sublevel ? half : zero, unitary};
  scheme.open_noise = {zero, zero, white};
  scheme.channels = channels;
  scheme.baseline = scheme.constant_noise = zero;
  scheme.white_noise = white;
  if (sublevel) scheme.slow_noise = {{white, time}};
  problem.classes = {0, sublevel, 1 + sublevel};
  problem.marks = marks;

  Layout& layout = problem.layout;
  const auto samples = std::int64_t(current.size());
  layout.levels = 2;
  layout.stimuli = {0, 2};
  layout.first_piece = {0, 1, 3, 4};
  layout.piece_level = {0, 0, 1, 1};
  layout.piece_duration = {1, 0.3, 0.7, 1};
  layout.run_interval = {0, 1, 2};
  layout.run_length = {3, 1, samples - 4};
  layout.sweeps = {{0, 3, 0, {current.data(), Samples::Type::float64, sizeof(double), samples}}};
  layout.sample_interval = 1;
  if (filtered) layout.lowpass = {{-1.4, 0.8}};
  return problem;
}

bool is_consistent(const HmmLikelihood& like, std::vector<double> x, std::size_t samples) {
  Interrupt never;
  std::vector<double> gradient(x.size()), columns(8 * samples);
  const double value = like.value_and_gradient(x.data(), gradient.data(), never);
  const auto column = [&](int index) { return &columns[index * samples]; };
  const HmmTrace trace{column(0), column(1), column(2), column(3), column(5), column(4)};
  std::vector<double> smoothed(samples * like.levels(x.data()).size());
  bool agrees = std::abs(like.filter(x.data(), trace, never) - value) < 1e-9;
  like.smooth(x.data(), smoothed.data(), never);
  agrees &= std::abs(std::accumulate(smoothed.begin(), smoothed.end(), 0.0) - double(samples)) < 1e-9;
  x[0] += 1e-7;
  return agrees && std::abs((like.value(x.data(), never) - value) / 1e-7 - gradient[0]) < 1e-3;
}

}  // namespace

int main() {
  std::mt19937 random(1);
  std::vector<double> current(40);
  for (double& y : current) y = double(random() % 100) / 80;
  current[7] = NAN;
  int failed = 0, cases = 0;
  for (const double channels : {1, 2, 4}) {
    for (int kind = 0; kind < 8; ++kind, ++cases) {
      const HmmLikelihood like(chain(current, kind & 1, kind & 2, kind & 4));
      if (is_consistent(like, {0.1, 0.2, 1, channels, 0.1, 20}, current.size())) continue;
      std::printf("FAILED: %g channels, case %d\n", channels, kind);
      ++failed;
    }
  }
  std::printf("hmm: %d passed, %d failed\n", cases - failed, failed);
  return failed > 0;
}
