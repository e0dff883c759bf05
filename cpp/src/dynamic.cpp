// Compiles the filter for schemes of any size.
#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/amplifier.hpp"
#include "macroir/observation/mean_step.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir {

std::unique_ptr<Evaluator> make_dynamic_evaluator(const Problem& problem) {
  if (problem.plain_average()) return std::make_unique<Sweeps<PlainAverage<Shape<Dynamic>>>>(problem);
  if (problem.options.method == Method::mean) return std::make_unique<Sweeps<Amplifier<MeanStep>>>(problem);
  return std::make_unique<Sweeps<Amplifier<AmplifierStep<Shape<Dynamic>>>>>(problem);
}

}  // namespace macroir
