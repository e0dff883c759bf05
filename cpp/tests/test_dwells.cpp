// Tests the dwell likelihoods where Python cannot: that the core checks its arguments and, under the
// sanitizers, that it makes no memory errors at any size of the padding.
#include <cmath>
#include <cstdio>
#include <random>
#include <string>

#include "macroir/dwell_likelihood.hpp"

namespace {

using namespace macroir;

int passed = 0, failed = 0;

void expect(bool condition, const std::string& what) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED: %s\n", what.c_str());
}

template <class Error, class Call>
bool throws(const Call& call) {
  try {
    call();
  } catch (const Error&) {
    return true;
  }
  return false;
}

const std::vector<double> values{9000, 4000};

// A ring of K states at two levels. Its parameters are the forward and the backward rate, and the stimulus
// multiplies the first step.
DwellProblem ring(int K) {
  constexpr int forward = 0, backward = 1, ligand = 2, zero = 3, one = 4, binding = 5;
  Scheme scheme;
  scheme.program = {2, 1, {0.0, 1.0}, {{Op::multiply, forward, ligand}}, 0};
  for (int i = 0; i < K; ++i) {
    scheme.transitions.push_back({i, (i + 1) % K, i == 0 ? binding : forward});
    scheme.transitions.push_back({(i + 1) % K, i, backward});
  }
  scheme.currents = scheme.open_noise = std::vector<int>(K, zero);
  scheme.channels = one;
  scheme.white_noise = scheme.baseline = scheme.constant_noise = zero;
  return {scheme, 2, {0.5, 2}, {}};
}

std::vector<double> durations(int count) {
  std::mt19937 random(1);
  std::vector<double> all;
  for (int n = 0; n < count; ++n) all.push_back(5e-5 * std::exp(double(random() % 1000) / 250));
  return all;
}

// The first `open` states are open. Each level has a sweep, and the second has a gap.
IdealDwells ideal(int K, int open, bool jumps) {
  IdealDwells data{{0, 0, 1, 1, 1}, {}, {}, durations(400), {300, 400}, jumps, jumps};
  for (int kind = 0; kind < 5; ++kind)
    for (int i = 0; i < K; ++i) data.kind_states.push_back(kind == 4 || (i < open) == (kind % 2 == 0));
  for (int n = 0; n < 400; ++n) data.kind.push_back(n == 350 ? 4 : n % 2 + 2 * (n >= 300));
  return data;
}

ApparentDwells apparent(int K, int open, bool chs) {
  ApparentDwells data{{}, durations(61), {1, 40, 61}, {0, 1, 0}, 5e-5, chs ? 4e-3 : 0, 4};
  for (int i = 0; i < K; ++i) data.open.push_back(i < open);
  return data;
}

template <class Dwells>
DwellLikelihood likelihood(int K, const Dwells& data) {
  DwellProblem problem = ring(K);
  problem.dwells = data;
  return DwellLikelihood(problem);
}

void check_consistency(const DwellLikelihood& like, const std::string& name) {
  Interrupt interrupt;
  std::vector<double> gradient(2), by_dwell(like.dwells());
  const double value = like.value(values.data(), nullptr, interrupt);
  like.value(values.data(), by_dwell.data(), interrupt);
  double total = 0;
  for (const double term : by_dwell) total += term;
  expect(std::abs(total - value) < 1e-8, name + ": the dwells' terms add up to the value");
  expect(like.value_and_gradient(values.data(), gradient.data(), interrupt) == value,
         name + ": the gradient's pass gives the same value");

  // The rows are a step up and down in each parameter, and then one that fails.
  const std::vector<double> rows{9001, 4000, 8999, 4000, 9000, 4001, 9000, 3999, -1, 4000};
  std::vector<double> logliks(5), gradients(10, 1.0);
  like.batch(rows.data(), 5, logliks.data(), gradients.data(), 2, interrupt);
  for (int p = 0; p < 2; ++p)
    expect(std::abs((logliks[2 * p] - logliks[2 * p + 1]) / 2 - gradient[p]) < 1e-7,
           name + ": the gradient matches differences");
  expect(logliks[4] == -HUGE_VAL && gradients[8] == 0, name + ": a row that fails is marked");
  expect(like.value(values.data(), nullptr, interrupt) == value, name + ": a failure leaves no trace");
}

void check_guards() {
  const auto refused = [](const auto& data) {
    return throws<std::invalid_argument>([&] { likelihood(3, data); });
  };
  const auto changed = [](auto data, const auto& change) {
    change(data);
    return data;
  };
  const IdealDwells list = ideal(3, 1, false);
  expect(refused(changed(list, [](auto& d) { d.kind[7] = 5; })), "an unknown kind is refused");
  expect(refused(changed(list, [](auto& d) { d.kind_level[0] = 2; })), "an unknown level is refused");
  expect(refused(changed(list, [](auto& d) { d.sweep_end[1] = 401; })), "a sweep past the end is refused");
  expect(refused(changed(list, [](auto& d) { d.duration[0] = NAN; })), "a duration of NaN is refused");
  const ApparentDwells groups = apparent(3, 1, true);
  expect(refused(changed(groups, [](auto& d) { d.group_end[0] = 2; })), "a group that ends shut is refused");
  expect(refused(changed(groups, [](auto& d) { d.open[0] = 0; })), "a scheme that never opens is refused");
  expect(refused(changed(groups, [](auto& d) { d.resolution = 0; })), "a resolution of zero is refused");
  expect(refused(changed(groups, [](auto& d) { d.chs_time = 1e-4; })), "a short critical time is refused");

  Interrupt interrupt;
  const double too_fast[] = {1e9, 1e9};
  expect(throws<Failure>([&] { likelihood(3, groups).value(too_fast, nullptr, interrupt); }),
         "rates that nothing resolves are a failure");
  expect(throws<std::invalid_argument>(
             [&] { likelihood(3, list).density(values.data(), 0, true, {1e-3}, interrupt); }),
         "a list without a resolution has no apparent density");
  const ApparentDensity density =
      likelihood(3, groups).density(values.data(), 1, false, {1e-5, 1e-3}, interrupt);
  expect(density.matrices.size() == 4 && density.matrices[0] == 0 && density.matrices[2] > 0,
         "the density is zero below the resolution, and positive above it");
}

}  // namespace

int main() {
  for (const auto& [K, open] : {std::pair{2, 1}, {5, 1}, {5, 4}, {7, 2}, {10, 5}})
    for (const bool variant : {false, true}) {
      const std::string name = std::to_string(open) + " of " + std::to_string(K) + " states open";
      check_consistency(likelihood(K, ideal(K, open, variant)), name);
      check_consistency(likelihood(K, apparent(K, open, variant)), name + ", with missed events");
    }
  check_guards();
  std::printf("dwells: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
