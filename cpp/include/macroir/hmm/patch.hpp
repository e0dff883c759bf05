// Numbers the states and the levels of a patch, and says where each one's entries lie in a row of SIMD lanes.
#pragma once

#include <algorithm>
#include <map>
#include <numeric>
#include <vector>

#include "macroir/hmm_likelihood.hpp"
#include "macroir/simd/lanes.hpp"

namespace macroir::hmm {

// Every way to put n channels into some kinds (states or classes), for each n up to N.
struct Counts {
  int kinds;
  std::vector<std::vector<std::vector<int>>> ways;  // [n][way][kind]
  std::vector<std::vector<int>> plus;  // [n][way × kinds + kind]: the way of n + 1 with one more in that kind

  Counts(int kinds_, int channels) : kinds(kinds_), ways{{std::vector<int>(kinds_)}} {
    const auto last_first = [](const std::vector<int>& a, const std::vector<int>& b) {
      return std::lexicographical_compare(a.rbegin(), a.rend(), b.rbegin(), b.rend());
    };
    for (int n = 0; n < channels; ++n) {
      std::map<std::vector<int>, std::vector<int>, decltype(last_first)> sources(last_first);
      for (int link = 0; link < size(n) * kinds; ++link) {
        std::vector<int> more = ways[n][link / kinds];
        ++more[link % kinds];
        sources[more].push_back(link);
      }
      plus.emplace_back(size(n) * kinds);
      ways.emplace_back();
      for (const auto& [way, links] : sources) {
        for (const int link : links) plus[n][link] = size(n + 1);
        ways[n + 1].push_back(way);
      }
    }
  }

  int size(int n) const { return int(ways[n].size()); }

  // The number of ways, without listing them.
  static double number(int kinds, int channels) {
    double ways = 1;
    for (int n = 1; n <= channels; ++n) ways = ways * (kinds + n - 1) / n;
    return ways;
  }
};

// The entries of a symmetric matrix of size n are stored by rows, from the diagonal on.
constexpr int packed_size(int n) { return n * (n + 1) / 2; }
constexpr int packed(int n, int a, int b) {
  return a <= b ? a * n - a * (a - 1) / 2 + b - a : b * n - b * (b - 1) / 2 + a - b;
}
// A scalar, a vector and a symmetric matrix: the moments of order 0, 1 and 2.
constexpr int moments_size(int n) { return 1 + n + packed_size(n); }

// A row has a lane for each level, in blocks of Lanes::size levels. Each block holds the moments of the
// instrument's n states, and then one entry for each patch state of the level.
class Patch {
 public:
  Patch(const std::vector<int>& classes_, int channels_, int n)
      : channels(channels_),
        states(int(classes_.size()), channels_),
        classes(*std::max_element(classes_.begin(), classes_.end()) + 1, channels_),
        members(classes.size(channels_)) {
    std::vector<int> level{0};
    for (int c = 0; c < channels; ++c) {
      std::vector<int> next(states.size(c + 1));
      for (int link = 0; link < int(states.plus[c].size()); ++link)
        next[states.plus[c][link]] =
            classes.plus[c][level[link / states.kinds] * classes.kinds + classes_[link % states.kinds]];
      level = std::move(next);
    }
    for (int state = 0; state < int(level.size()); ++state) members[level[state]].push_back(state);
    for (int first = 0; first < levels(); first += Lanes::size) {
      std::size_t most = 0;
      for (int l = first; l < std::min(levels(), first + Lanes::size); ++l)
        most = std::max(most, members[l].size());
      offset.push_back(offset.back() + moments_size(n) + int(most));
    }
  }

  int size() const { return states.size(channels); }
  int levels() const { return int(members.size()); }
  int blocks() const { return int(offset.size()) - 1; }
  int width() const { return offset.back(); }

  // An entry of a level in a row.
  double get(const Lanes* row, int level, int entry) const {
    return row[offset[level / Lanes::size] + entry].get(level % Lanes::size);
  }
  void set(Lanes* row, int level, int entry, double value) const {
    row[offset[level / Lanes::size] + entry].set(level % Lanes::size, value);
  }

  int channels;
  Counts states, classes;
  std::vector<std::vector<int>> members;  // the patch states of each level
  std::vector<int> offset{0};             // of each block in a row, and then the row's width
};

}  // namespace macroir::hmm
