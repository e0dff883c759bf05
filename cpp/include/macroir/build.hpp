// Plain functions that make a Scheme from rates, and a Layout from arrays. Any units will do that agree with
// each other. Both take the same two stimuli: a ligand's concentration and the voltage.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "macroir/tables/layout.hpp"

namespace macroir {

// One direction of a step. Its rate is `rate`, times the concentration if it binds, times exp(slope ×
// voltage).
struct Rate {
  int from, to;
  double rate;
  bool binds = false;
  std::optional<double> slope{};
};

struct Mechanism {
  std::vector<Rate> rates;
  // One for each state, and zero if it is shut. With a reversal potential, these are conductances.
  std::vector<double> currents;
  double channels = 1;
  double white_noise = 0;  // in current² × time
  double baseline = 0;
  std::optional<double> reversal{};
};

// A scheme with the values of its parameters, in the order that a likelihood takes them and gives its
// gradient.
struct Model {
  Scheme scheme;
  std::vector<double> values;
  std::vector<std::string> names;  // such as "rate 0->1", "slope 0->1", "current 2" and "channels"
  std::vector<int> classes;        // for HmmProblem
};

// Each number in the mechanism becomes a parameter, but states with equal currents share one.
Model make_model(const Mechanism&);

// Evenly spaced samples, which start at equilibrium. NaN is unobserved. A null stimulus is zero throughout.
struct SweepArrays {
  const double* current;
  std::int64_t samples;
  const double* ligand = nullptr;
  const double* voltage = nullptr;
};

// The layout borrows the currents, which must outlive it and any likelihood made from it.
Layout make_layout(const std::vector<SweepArrays>&, double sample_interval);

// Adds an analogue Bessel filter of 1 to 8 poles, whose gain is −3 dB at `cutoff` cycles per unit of time.
void add_lowpass(Layout&, double cutoff, int poles = 4);

}  // namespace macroir
