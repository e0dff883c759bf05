// Problems for the C++ benchmarks: a chain of K states, the first step ligand-driven and the last state open.
#pragma once

#include <vector>

#include "macroir/filter/problem.hpp"

namespace bench {

// Registers: forward rate, backward rate, current, channels, white noise; the ligand; zero; rate × ligand.
inline const std::vector<double> values{900, 600, -1, 300, 3e-4};

inline macroir::Scheme chain(int K) {
  constexpr int forward = 0, backward = 1, current = 2, ligand = 5, zero = 6, binding = 7;
  macroir::Scheme scheme;
  scheme.program = {5, 1, {0.0}, {{macroir::Op::multiply, forward, ligand}}, 0};
  for (int i = 0; i + 1 < K; ++i) {
    scheme.transitions.push_back({i, i + 1, i == 0 ? binding : forward});
    scheme.transitions.push_back({i + 1, i, backward});
  }
  scheme.currents = scheme.open_noise = std::vector<int>(K, zero);
  scheme.currents.back() = current;
  scheme.channels = 3;
  scheme.white_noise = 4;
  scheme.baseline = scheme.constant_noise = zero;
  return scheme;
}

// One sweep of even intervals, switching between two levels every 500. It borrows `current`.
inline macroir::Layout two_levels(const std::vector<double>& current) {
  macroir::Layout layout;
  layout.levels = 2;
  layout.stimuli = {0.3, 3};
  layout.first_piece = {0, 1, 2};
  layout.piece_level = {0, 1};
  layout.piece_duration = {1e-4, 1e-4};
  macroir::Samples samples;
  samples.data = current.data();
  samples.size = std::int64_t(current.size());
  for (std::int64_t done = 0; done < samples.size; done += 500) {
    layout.run_interval.push_back(int(done / 500 % 2));
    layout.run_length.push_back(std::min<std::int64_t>(500, samples.size - done));
  }
  layout.sweeps = {{0, std::int64_t(layout.run_length.size()), 0, samples}};
  return layout;
}

}  // namespace bench
