#include "macroir/filter/segments.hpp"

#include <cmath>
#include <map>

namespace macroir {
namespace {

constexpr double shortest_cut = 1 << 15;     // intervals; a shorter sweep leaves no time to probe a join
constexpr double longest_in_lane = 1 << 18;  // longer sweeps are cut, so that threads have segments to share
constexpr int most_lanes = 8;                // of any processor; the others' numbers divide it

// The places where a sweep changes between observed and blank.
std::vector<std::int64_t> blank_edges(const Samples& current) {
  std::vector<std::int64_t> edges;
  double y[256];
  for (std::int64_t first = 0; first < current.size; first += 256) {
    const int count = int(std::min<std::int64_t>(256, current.size - first));
    current.read(first, count, y);
    for (int i = 0; i < count; ++i)
      if (std::isnan(y[i]) != bool(edges.size() % 2)) edges.push_back(first + i);
  }
  return edges;
}

// The sets of sweeps that are worth sharing their gains, in the order of their first sweeps.
std::vector<std::vector<int>> find_repeats(const Problem& problem) {
  // A set must beat the lanes or the eigenbasis, which it cannot use.
  const std::size_t least = problem.suits_lanes()        ? 6
                            : problem.tries_eigenbasis() ? problem.states() / 4 + 1
                                                         : 2;
  const Layout& layout = problem.layout();
  std::map<std::vector<std::int64_t>, std::vector<int>> protocols;
  for (int s = 0; problem.options.is_linear() && problem.sweeps() > 1 && s < problem.sweeps(); ++s) {
    const Sweep& sweep = layout.sweeps[s];
    const double steps = double(sweep.current.size), runs = double(sweep.end_run - sweep.first_run);
    if (steps > (steps < 1024 * runs ? longest_in_lane : shortest_cut)) continue;  // Cutting it gains more.
    std::vector<std::int64_t> key{sweep.start_level};
    for (auto run = sweep.first_run; run < sweep.end_run; ++run)
      key.insert(key.end(), {layout.run_interval[run], layout.run_length[run]});
    protocols[key].push_back(s);
  }
  std::vector<std::vector<int>> sets;
  for (const auto& [ignored, sweeps] : protocols) {
    if (sweeps.size() < least) continue;
    std::map<std::vector<std::int64_t>, std::vector<int>> alike;
    for (int s : sweeps) alike[blank_edges(layout.sweeps[s].current)].push_back(s);
    for (const auto& [edges, same] : alike) {
      // Larger sets would leave the processor's cache, or need over 32 MB of checkpoints.
      const double numbers =
          double(layout.sweeps[same[0]].current.size) * (problem.state_size() + problem.states());
      const std::size_t most = std::size_t(std::clamp(0x1p27 / numbers, 1.0, 65.0));
      const std::size_t count = (same.size() + most - 1) / most;
      for (std::size_t k = 0; same.size() / count >= least && k < count; ++k)
        sets.emplace_back(same.begin() + same.size() * k / count,
                          same.begin() + same.size() * (k + 1) / count);
    }
  }
  std::sort(sets.begin(), sets.end());
  return sets;
}

class Divider {
 public:
  explicit Divider(const Problem& problem)
      : layout_(problem.layout()), plan_(problem.plan), lanes_(problem.suits_lanes() ? most_lanes : 0) {
    // Each segment builds the tables again, and should take long enough to be worth a thread.
    tables_ = 20.0 * plan_.slots + 40.0 * std::min(layout_.levels, plan_.slots) + 100.0 * plan_.most_cells;
    if (layout_.has_circuit()) tables_ += 2000;
    least_ = std::max(30 * tables_, 2e7 / problem.step_work());
    std::vector<bool> repeated(problem.sweeps());
    for (std::vector<int>& set : find_repeats(problem)) {
      for (int s : set) repeated[s] = true;
      add_repeats(std::move(set));
    }
    while (sweep_ < problem.sweeps()) {
      int end = sweep_;
      while (end < std::min(sweep_ + lanes_, problem.sweeps()) && !repeated[end]) ++end;
      if (repeated[sweep_])
        ++sweep_;
      else
        add_next(end);
    }
  }

  std::vector<Segment> segments;

 private:
  double length(int sweep) const { return double(layout_.sweeps[sweep].current.size); }

  // A lane's tables are replaced whenever its interval changes, so that must be rare.
  bool has_long_runs(int first, int end, double steps) const {
    return steps >= 32.0 * double(layout_.sweeps[end - 1].end_run - layout_.sweeps[first].first_run);
  }

  void add_repeats(std::vector<int> set) {
    if (segments.empty() || steps_ >= least_) {
      segments.push_back(
          {set[0], set[0] + 1, plan_.first_block[set[0]], plan_.first_block[set[0] + 1], false, false});
      steps_ = 0;
    }
    steps_ += length(set[0]) * (1 + double(set.size()) / 16);
    segments.back().repeats.push_back(std::move(set));
  }

  void add_next(int end_of_group) {
    double steps = 0, longest = 0;
    for (int s = sweep_; s < end_of_group; ++s) {
      steps += length(s);
      longest = std::max(longest, length(s));
    }
    if (steps >= std::max(0.7 * lanes_ * longest, 4 * tables_) && longest <= longest_in_lane &&
        has_long_runs(sweep_, end_of_group, steps))
      return add_sweeps(end_of_group, steps, true);
    if (!add_pieces()) add_sweeps(sweep_ + 1, length(sweep_), false);
  }

  void add_sweeps(int end, double steps, bool lanes) {
    if (segments.empty() || segments.back().cut || segments.back().lanes != lanes ||
        !segments.back().repeats.empty() || segments.back().end_sweep != sweep_ || steps_ >= least_) {
      segments.push_back({sweep_, sweep_, plan_.first_block[sweep_], 0, false, lanes});
      steps_ = 0;
    }
    segments.back().end_sweep = sweep_ = end;
    segments.back().end_block = plan_.first_block[end];
    steps_ += steps;
  }

  // Both the number of pieces and their length grow with the sweep: the one for more workers, and the other
  // to make the run-ins count for less.
  bool add_pieces() {
    const double steps = length(sweep_), most = std::min(std::sqrt(steps / shortest_cut), steps / least_);
    const bool lanes = lanes_ && has_long_runs(sweep_, sweep_ + 1, steps);
    if (most < (lanes ? 1 : 2) || layout_.has_circuit()) return false;
    const std::size_t first = plan_.first_block[sweep_], end = plan_.first_block[sweep_ + 1];
    const double units = double(end - first) / most_lanes / std::ldexp(1.0, std::ilogb(most));
    const std::size_t blocks = most_lanes * std::size_t(std::ceil(units));
    for (std::size_t b = first; b < end; b += blocks)
      segments.push_back({sweep_, sweep_ + 1, b, std::min(b + blocks, end), true, lanes});
    ++sweep_;
    return true;
  }

  const Layout& layout_;
  const Plan& plan_;
  int lanes_, sweep_ = 0;
  double tables_, least_;  // the cost of the tables and the least work of a segment, in steps
  double steps_ = 0;       // in the latest segment
};

// The size against which a difference in each entry of a FlatBelief is measured.
std::vector<double> scales(const Problem& problem, const FlatBelief& belief) {
  const std::size_t K = problem.states(), n = problem.state_size(), occupancies = problem.occupancies();
  require(belief.size() == n + n * n + K, "belief: wrong number of states");
  const Method method = problem.options.method;
  // An empty state's occupancy need not be relatively accurate, except where a rule divides by it.
  const double least = method == Method::trust || method == Method::logit ? 0 : 0.1;
  std::vector<double> sizes(belief.size(), 1);
  for (std::size_t i = 0; i < n; ++i)
    sizes[i] =
        std::sqrt(belief[i] * belief[i] + std::abs(belief[n + i * n + i])) + (i < occupancies ? least : 0);
  for (std::size_t i = 0; i < n; ++i)
    for (std::size_t j = 0; j < n; ++j) sizes[n + i * n + j] = sizes[i] * sizes[j];
  return sizes;
}

}  // namespace

std::vector<Segment> divide(const Problem& problem) { return Divider(problem).segments; }

// Only its beginning is looked at, since reading all the currents would take a good part of the time saved.
bool is_mostly_steady(const Problem& problem, const Segment& segment, std::size_t blocks) {
  if (!problem.options.is_linear()) return false;
  const std::size_t end = std::min(segment.end_block, segment.first_block + 16 * (blocks + 2));
  std::size_t disturbed = 0;
  int sweep = segment.first_sweep;
  std::vector<double> y(problem.plan.block_length);
  for (std::size_t b = segment.first_block; b < end; ++b) {
    const Block& block = problem.plan.blocks[b];
    sweep += b == problem.plan.first_block[sweep + 1];
    problem.layout().sweeps[sweep].current.read(block.first, block.count, y.data());
    disturbed += block.done + block.count >= problem.layout().run_length[block.run] ||
                 std::any_of(y.begin(), y.begin() + block.count, [](double x) { return std::isnan(x); });
  }
  return 4 * (blocks + 2) * disturbed <= end - segment.first_block;
}

bool beliefs_agree(const Problem& problem, const FlatBelief& a, const FlatBelief& b) {
  const std::vector<double> sizes = scales(problem, a);
  bool agree = a.size() == b.size();
  for (std::size_t i = 0; agree && i < a.size(); ++i) agree = std::abs(a[i] - b[i]) <= 1e-11 * sizes[i];
  return agree;
}

bool adjoints_agree(const Problem& problem, const FlatBelief& belief, const FlatBelief& a,
                    const FlatBelief& b) {
  const std::vector<double> sizes = scales(problem, belief);
  if (a.size() != sizes.size() || b.size() != sizes.size()) return false;
  double size = 0, difference = 0;
  for (std::size_t i = 0; i < a.size(); ++i) {
    size += std::abs(a[i]) * sizes[i];
    difference += std::abs(a[i] - b[i]) * sizes[i];
  }
  // Entries that were cut off are equal whatever they were, and would hide differences in the others.
  return difference <= 1e-11 * size && size < 1e-10 * largest_empty_adjoint;
}

}  // namespace macroir
