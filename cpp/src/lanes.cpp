// Compiles the filter for SIMD lanes, at each small number of states and at the dynamic size.
#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/observation/lane_segments.hpp"
#include "macroir/observation/lane_sweeps.hpp"

namespace macroir {

#ifdef MACROIR_FALLBACK
int lane_count() { return 1; }
std::unique_ptr<LaneEvaluator> make_lane_evaluator(const Problem&) { return nullptr; }
std::unique_ptr<PartEvaluator> make_segment_evaluator(const Problem&) { return nullptr; }
#else
namespace {

template <class Base, template <int> class Kind>
std::unique_ptr<Base> make(const Problem& problem) {
  if (!problem.fixed_size()) return std::make_unique<Kind<Dynamic> >(problem);
  return with_fixed_size(problem.states(), [&](auto K) -> std::unique_ptr<Base> {
    return std::make_unique<Kind<K()> >(problem);
  });
}

}  // namespace

int lane_count() { return Lanes::size; }

std::unique_ptr<LaneEvaluator> make_lane_evaluator(const Problem& problem) {
  return make<LaneEvaluator, LaneSweeps>(problem);
}

std::unique_ptr<PartEvaluator> make_segment_evaluator(const Problem& problem) {
  return make<PartEvaluator, LaneSegments>(problem);
}
#endif

}  // namespace macroir
