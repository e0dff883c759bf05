// Compiles the filter behind an amplifier for a few sizes of the state vector. A problem uses the smallest
// that holds its occupancies and its instrument's states.
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/amplifier.hpp"

namespace macroir {
namespace {

template <int Size, int... Larger>
std::unique_ptr<Evaluator> smallest_that_fits(const Problem& problem) {
  // Tables are copied from the dynamic size, so both must pad their rows alike.
  if constexpr (!is_fallback && Shape<Size>::width == padded<double>(Size, false))
    if (problem.state_size() <= Size)
      return std::make_unique<Sweeps<Amplifier<AmplifierStep<Shape<Size>>>>>(problem);
  if constexpr (sizeof...(Larger) > 0) return smallest_that_fits<Larger...>(problem);
  return nullptr;
}

}  // namespace

std::unique_ptr<Evaluator> make_fixed_amplifier_evaluator(const Problem& problem) {
  return smallest_that_fits<4, 8, 10, 12>(problem);
}

}  // namespace macroir
