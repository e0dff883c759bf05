// Compiles both uses of SIMD lanes for one kind and size of observation.
#pragma once

#include "macroir/observation/lane_segments.hpp"
#include "macroir/observation/lane_sweeps.hpp"

namespace macroir {

// `Single` is the observation that builds the tables, and `LaneStep` its step in lanes.
template <class Single, class LaneStep>
Makers with_lanes(std::unique_ptr<Evaluator> (*evaluator)(const Problem&)) {
  if constexpr (is_fallback)
    return {evaluator};
  else
    return {evaluator, make<LaneEvaluator, LaneSweeps<Single, LaneStep>>,
            make<SegmentEvaluator, LaneSegments<Single, LaneStep>>};
}

}  // namespace macroir
