// Compiles both uses of SIMD lanes for one size of scheme.
#pragma once

#include "macroir/observation/lane_segments.hpp"
#include "macroir/observation/lane_sweeps.hpp"

namespace macroir {

template <int Size>
Makers with_lanes(std::unique_ptr<Evaluator> (*evaluator)(const Problem&)) {
  if constexpr (is_fallback)
    return {evaluator};
  else
    return {evaluator, make<LaneEvaluator, LaneSweeps<Size>>, make<SegmentEvaluator, LaneSegments<Size>>};
}

}  // namespace macroir
