// The recipe for a set of tables: the pieces to compute, and the order in which to join them into intervals.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <unordered_map>
#include <utility>
#include <vector>

namespace macroir {

// Each table has a numbered slot.
struct Recipe {
  struct Piece {
    int level, slot;
    double duration;
    bool sampled;         // the digitiser reads the low-pass filter's output at the start of this piece
    int cell = -1;        // the narrowest that contains it, if it is on the grid of cells.hpp
    double stimulus = 0;  // that of the grid
  };
  // The span in slot `first` followed by that in slot `second`.
  struct Join {
    int first, second, slot;
  };
  std::vector<Piece> pieces;  // sorted by level, so that each level's squarings are done once
  std::vector<Join> joins;
  std::vector<int> intervals;  // the slot of each distinct interval; without a low-pass, no join reads these
  int slots = 0;
};

// Writes a Recipe. Each function returns the slot of the span that it describes.
class RecipeWriter {
 public:
  static constexpr int nothing = -1;  // the slot of a span of no pieces

  explicit RecipeWriter(double sample_interval) : sample_interval_(sample_interval) {}
  int slots() const { return recipe_.slots; }

  int piece(int level, double duration, bool sampled = false) {
    recipe_.pieces.push_back({level, recipe_.slots, duration, sampled});
    return recipe_.slots++;
  }

  int join(int first, int second) {
    if (first == nothing || second == nothing) return std::max(first, second);
    recipe_.joins.push_back({first, second, recipe_.slots});
    return recipe_.slots++;
  }

  // The time from `start` to `end` at one level. Both count samples, which are read at the whole numbers.
  int samples(int level, double start, double end) {
    const double first = std::ceil(start), last = std::floor(end);
    int slot = nothing;
    if (start < std::min(first, end)) slot = piece(level, (std::min(first, end) - start) * sample_interval_);
    if (first < last) slot = join(slot, whole_samples(level, std::int64_t(last - first)));
    if (first <= last && last < end) slot = join(slot, piece(level, (end - last) * sample_interval_, true));
    return slot;
  }

  void add_interval(int slot) { recipe_.intervals.push_back(slot); }

  // Returns the recipe, and starts a new one.
  Recipe finish() {
    std::stable_sort(recipe_.pieces.begin(), recipe_.pieces.end(),
                     [](const auto& a, const auto& b) { return a.level < b.level; });
    powers_.clear();
    return std::exchange(recipe_, {});
  }

 private:
  // Equal samples are joined by squaring, so that a million of them take twenty to forty joins.
  int whole_samples(int level, std::int64_t count) {
    std::vector<int>& powers = powers_[level];
    int slot = nothing;
    for (std::size_t k = 0; count > 0; ++k, count /= 2) {
      if (k == powers.size())
        powers.push_back(k ? join(powers.back(), powers.back()) : piece(level, sample_interval_, true));
      if (count % 2) slot = join(slot, powers[k]);
    }
    return slot;
  }

  double sample_interval_;
  Recipe recipe_;
  std::unordered_map<int, std::vector<int>> powers_;  // for each level, the slots of 1, 2, 4 … samples
};

}  // namespace macroir
