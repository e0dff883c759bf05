// Compiles the filter that works in the eigenbasis.
#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/filter/sweeps.hpp"
#include "macroir/observation/eigen_average.hpp"

namespace macroir {

std::unique_ptr<Evaluator> make_eigenbasis_evaluator(const Problem& problem) {
  return std::make_unique<Sweeps<EigenAverage>>(problem);
}

}  // namespace macroir
