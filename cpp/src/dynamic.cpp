// Compiles the filter for schemes of any size.
#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/amplifier.hpp"
#include "macroir/observation/eigen_average.hpp"
#include "macroir/observation/lanes.hpp"
#include "macroir/observation/mean_step.hpp"

namespace macroir {
namespace {

std::unique_ptr<Evaluator> make_dynamic_evaluator(const Problem& problem) {
  if (problem.tries_eigenbasis() && problem.plan.windows.size() == 1)
    return std::make_unique<Sweeps<EigenAverage>>(problem);
  if (problem.plain_average()) return std::make_unique<Sweeps<PlainAverage<Shape<Dynamic>>>>(problem);
  if (problem.options.method == Method::mean) return std::make_unique<Sweeps<Amplifier<MeanStep>>>(problem);
  if (!problem.options.needs_dynamic_size())
    if (auto fixed = make_fixed_amplifier_evaluator(problem)) return fixed;
  return std::make_unique<Sweeps<Amplifier<AmplifierStep<Shape<Dynamic>>>>>(problem);
}

}  // namespace

Makers dynamic_makers() { return with_lanes<Dynamic>(make_dynamic_evaluator); }

int lane_count() { return is_fallback ? 1 : Lanes::size; }

}  // namespace macroir
