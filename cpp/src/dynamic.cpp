#include "macroir/dynamic_extras.hpp"
#include "macroir/sweeps.hpp"

namespace macroir {

std::unique_ptr<Evaluator> make_dynamic_evaluator(const Problem& problem) {
  return std::make_unique<Sweeps<Shape<Dynamic>>>(problem);
}

int lane_count() { return Lanes::size; }

}  // namespace macroir
