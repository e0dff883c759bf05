// A kinetic scheme: its rate program, and the register of that program which holds each quantity.
#pragma once

#include <stdexcept>
#include <utility>
#include <vector>

#include "macroir/kinetics/program.hpp"

namespace macroir {

struct Transition {
  int from, to;  // states
  int rate;      // a register
};

// The registers of one term of coloured noise.
struct NoiseTerm {
  int size;  // the variance of slow noise, or the intensity of rising noise
  int time;
};

struct Scheme {
  Program program;
  std::vector<Transition> transitions;
  std::vector<int> currents, open_noise;  // one per state
  int channels = 0, baseline = 0, white_noise = 0, constant_noise = 0;
  std::vector<int> occupancy;  // one per state, or empty to start at equilibrium
  std::vector<int> dropped;    // states left out of that equilibrium
  int sample_noise = -1;       // -1 if there is none
  std::vector<NoiseTerm> slow_noise{}, rising_noise{};
  // Empty, or the cell's resistance (MΩ), capacitance (pF), leak (nS), its reversal and the offset (mV), and
  // the stray capacitance (pF). For −1 the first two are the front panel's, and the others zero.
  std::vector<int> cell{};
  static constexpr int cell_entries = 6;

  int states() const { return int(currents.size()); }
  int noise_terms() const { return int(slow_noise.size() + rising_noise.size()); }
  // Whether a register depends on a stimulus.
  bool is_driven(int reg) const {
    return reg >= program.first_result() + program.steady ||
           (reg >= program.parameters && reg < program.parameters + program.stimuli);
  }
  // Whether it is the constant zero.
  bool is_zero(int reg) const {
    const int constant = reg - program.parameters - program.stimuli;
    return constant >= 0 && reg < program.first_result() && program.constants[constant] == 0;
  }
};

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Checks every index once, so that the inner loops need no checks.
inline void validate(const Scheme& scheme) {
  const Program& program = scheme.program;
  const auto below = [](int index, int end) { return index >= 0 && index < end; };
  require(program.parameters >= 0 && program.stimuli >= 0, "program: a negative count");
  require(below(program.steady, int(program.instructions.size()) + 1), "program: steady is out of range");
  int defined = program.first_result();
  for (const Instruction& in : program.instructions) {
    require(below(in.a, defined) && below(in.b, defined), "program: a register is read before it is set");
    require(below(int(in.op), int(Op::max) + 1), "program: an unknown operation");
    ++defined;
  }
  const int K = scheme.states();
  require(K > 0 && int(scheme.open_noise.size()) == K, "scheme: one current and one noise per state");
  require(scheme.occupancy.empty() || int(scheme.occupancy.size()) == K, "scheme: one fraction per state");
  for (const Transition& t : scheme.transitions)
    require(below(t.from, K) && below(t.to, K) && t.from != t.to && below(t.rate, defined),
            "scheme: a transition is out of range");
  std::vector<int> scalars{scheme.channels, scheme.baseline, scheme.white_noise, scheme.constant_noise};
  // These are read before any stimulus is set, when a later register would still hold zero.
  const auto require_steady = [&](int r) {
    require(r >= 0 && !scheme.is_driven(r), "scheme: a noise or the cell depends on a stimulus");
  };
  require(scheme.cell.empty() || scheme.cell.size() == Scheme::cell_entries,
          "scheme: a cell has six entries");
  for (int r : scheme.cell)
    if (r != -1) require_steady(r);
  if (scheme.sample_noise != -1) require_steady(scheme.sample_noise);
  for (const auto* terms : {&scheme.slow_noise, &scheme.rising_noise})
    for (const NoiseTerm& term : *terms) {
      require_steady(term.size);
      require_steady(term.time);
    }
  for (const auto* registers :
       {&scheme.currents, &scheme.open_noise, &scheme.occupancy, &std::as_const(scalars)})
    for (int r : *registers) require(below(r, defined), "scheme: a register is out of range");
  require(int(scheme.dropped.size()) < K, "scheme: every state is dropped");
  for (int state : scheme.dropped) require(below(state, K), "scheme: a dropped state is out of range");
}

}  // namespace macroir
