// Compiles the filter behind an amplifier for a few sizes of the state vector. A problem uses the smallest
// that holds its occupancies and its instrument's states.
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/amplifier.hpp"
#include "macroir/observation/lanes.hpp"

namespace macroir {
namespace {

template <int Size, int... Larger>
void smallest_that_fits(const Problem& problem, Makers& makers) {
  // Tables are copied from the dynamic size, so both must pad their rows alike.
  if constexpr (!is_fallback && Shape<Size>::width == padded<double>(Size, false))
    if (problem.state_size() <= Size) {
      makers.evaluator = make<Evaluator, Sweeps<Amplifier<AmplifierStep<Shape<Size>>>>>;
      // Lanes are slow to compile. Only these sizes, for four poles and three to six states, repay that.
      if constexpr (Size == 8 || Size == 10)
        if (problem.state_size() >= Size - 1)
          makers = with_lanes<Amplifier<AmplifierStep<Shape<Size>>>, AmplifierStep<Shape<Size, Lanes>>>(
              makers.evaluator);
      return;
    }
  if constexpr (sizeof...(Larger) > 0) smallest_that_fits<Larger...>(problem, makers);
}

}  // namespace

void use_fixed_amplifier(const Problem& problem, Makers& makers) {
  smallest_that_fits<4, 8, 10, 12>(problem, makers);
}

}  // namespace macroir
