// Exact simulation of a macroscopic recording.
#pragma once

#include <cstdint>

#include "interrupt.hpp"
#include "protocol.hpp"

namespace macroir {

// Writes the current of every interval, and NaN where the protocol's own samples are NaN. The number of
// channels is rounded. Each sweep has its own random stream, so `threads` does not change the result.
void simulate(const Scheme&, const Protocol&, const double* parameters, std::uint64_t seed, double* current,
              int threads, Interrupt&);

}  // namespace macroir
