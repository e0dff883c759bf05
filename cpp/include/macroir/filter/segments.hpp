// The division of a recording into segments that are filtered side by side. It depends on the data alone, so
// no result depends on the number of threads or workers, and machines with different processors agree on it.
//
// A segment is some whole sweeps, or a piece of one long sweep. The filter usually forgets where it began, so
// such a piece can start early from a guess. If its belief after that run-in equals the one that the piece
// before ends with, the join is exact, and otherwise the piece is run again. The adjoint forgets likewise,
// backwards.
#pragma once

#include <cstddef>
#include <vector>

#include "macroir/filter/problem.hpp"

namespace macroir {

struct Segment {
  int first_sweep, end_sweep;
  std::size_t first_block, end_block;
  bool cut;    // whether it is a piece of one sweep, possibly the only one
  bool lanes;  // whether its sweeps, or equal shares of the piece, can each take a SIMD lane
  // If there are any, the segment is these sets of sweeps and no others. Those of a set have the same
  // intervals and blanks, and so share their gains. The range of sweeps is then only the first of the first
  // set.
  std::vector<std::vector<int>> repeats{};
};

std::vector<Segment> divide(const Problem&);

// Whether the gains will be steady for most of a segment, if they take so many blocks to settle.
bool is_mostly_steady(const Problem&, const Segment&, std::size_t blocks);

// A belief or its adjoint as it is compared at a join: the n entries of the filter's state vector, the
// (n, n) matrix D, and the K unconditioned occupancies.
using FlatBelief = std::vector<double>;

bool beliefs_agree(const Problem&, const FlatBelief&, const FlatBelief&);

// Where the adjoint of an empty state is cut off. belief.hpp says why.
inline constexpr double largest_empty_adjoint = 1e100;

// `belief` is the one that both are adjoints of.
bool adjoints_agree(const Problem&, const FlatBelief& belief, const FlatBelief&, const FlatBelief&);

// How the pieces of one sweep start.
struct RunIn {
  std::size_t blocks = 0;  // zero if the filter does not forget soon enough, or the sweep is not cut
  FlatBelief guess{};
};

// What a piece is told of its neighbours. Where a pointer is null, it runs in or out instead.
struct Ends {
  const RunIn& run_in;
  const FlatBelief *start = nullptr, *end_bar = nullptr;
};

struct SegmentResult {
  Tally tally;
  // Whether the tally holds if `start` is right, and the gradient if `end_bar` is right too.
  bool has_value = false, has_gradient = false;
  std::vector<double> gradient{};
  FlatBelief start{}, end{}, start_bar{}, end_bar{};  // of a piece
};

}  // namespace macroir
