// Compiles the filter for schemes of any size.
#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/amplifier.hpp"
#include "macroir/observation/eigen_average.hpp"
#include "macroir/observation/lanes.hpp"
#include "macroir/observation/mean_step.hpp"

namespace macroir {

Makers dynamic_makers(const Problem& problem) {
  using Plain = PlainAverage<Shape<Dynamic>>;
  using Filtered = Amplifier<AmplifierStep<Shape<Dynamic>>>;
  if (problem.occupancies() == 0) return {make<Evaluator, Sweeps<Amplifier<MeanStep>>>};
  if (problem.plain_average()) {
    Makers makers = with_lanes<Plain, PlainStep<Shape<Dynamic, Lanes>>>(make<Evaluator, Sweeps<Plain>>);
    // It takes exact tables, and those of one piece cost what it saves in about forty steps.
    if (problem.tries_eigenbasis() && problem.plan.windows.size() == 1 &&
        40 * std::int64_t(problem.plan.grid.covered) < problem.layout().intervals())
      makers.in_eigenbasis = make<Evaluator, Sweeps<EigenAverage>>;
    return makers;
  }
  Makers makers =
      with_lanes<Filtered, AmplifierStep<Shape<Dynamic, Lanes>>>(make<Evaluator, Sweeps<Filtered>>);
  if (!problem.options.needs_dynamic_size()) use_fixed_amplifier(problem, makers);
  return makers;
}

int lane_count() { return is_fallback ? 1 : Lanes::size; }

}  // namespace macroir
