// The amplifier's low-pass filters as a linear system ż = Az + bu, whose output is one of its states.
#pragma once

#include <algorithm>
#include <cmath>

#include "macroir/simd/padded.hpp"
#include "macroir/tables/layout.hpp"

namespace macroir {

// Each real pole and each conjugate pair is a section with a gain of one, fed by the section before it:
//
//     a real pole −ω            ẏ = ω (u − y)
//     a pair −ζω ± iω√(1 − ζ²)  ẇ = ω (u − y) − 2ζω w,  ẏ = ω w
//
// All the states then have the unit and roughly the size of the input, which keeps the arithmetic accurate.
struct LowPass {
  int states;
  PaddedMatrix A;
  PaddedVector steady;  // the states under a constant input of one: −A⁻¹b
  double gain = 1;      // b's only entry, which is its first
  double norm = 0;      // of A
  double slowest = 0;   // the longest time constant

  explicit LowPass(const Layout& layout)
      : states(layout.lowpass_states()),
        A(padded_matrix(states, states)),
        steady(Shape<Dynamic>::vector(states)) {
    int first = 0;
    for (const auto& pole : layout.lowpass) {
      const double omega = std::abs(pole);
      const int out = first + (pole.imag() != 0);
      (first == 0 ? gain : A(first, first - 1)) = omega;
      A(first, out) = -omega;
      if (out != first) {
        A(first, first) = 2 * pole.real();
        A(out, first) = omega;
      }
      steady[out] = 1;
      norm = std::max(norm, 4 * omega);
      slowest = std::max(slowest, -1 / pole.real());
      first = out + 1;
    }
  }

  int output() const { return states - 1; }
};

// After this many of its longest time constants, a linear system has forgotten its state to within round-off.
inline constexpr double settling_times = 60;

}  // namespace macroir
