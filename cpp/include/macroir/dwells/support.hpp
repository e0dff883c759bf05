// The support of each dwell: the states that lie on some possible path through its whole sweep, judged by
// which rates are not zero.
//
// Leaving out the other states keeps long dwells accurate. Take a shut class with an absorbing state. In a
// long shut dwell nearly all of the forward probability drains into that state, and the rest underflows. But
// if an opening follows, the channel cannot have been absorbed, and the part that underflowed is what
// matters.
#pragma once

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "macroir/dwells/evaluator.hpp"

namespace macroir::dwells {

class Support {
 public:
  // Some of the states that one kind of dwell allows, in ascending order.
  struct Subset {
    int kind;
    std::vector<int> states;
    bool operator<(const Subset& other) const {
      return kind != other.kind ? kind < other.kind : states < other.states;
    }
  };
  // Two subsets that follow each other somewhere in the record.
  using Link = std::pair<int, int>;

  Support(const IdealDwells& data, const RateMatrices& rates, int states)
      : data_(data), rates_(rates), K_(states) {}

  bool allows(int kind, int state) const { return data_.kind_states[std::size_t(kind) * K_ + state]; }

  // Between kinds that share a state, the state carries over. Between the others, the channel jumps.
  bool overlap(int kind, int other) const {
    for (int i = 0; i < K_; ++i)
      if (allows(kind, i) && allows(other, i)) return true;
    return false;
  }

  // starts and ends: (kinds, states), the first forward and the last backward vector of a sweep that begins
  // or ends with that kind. Throws Failure if some dwell has no possible state.
  void find(const std::vector<double>& starts, const std::vector<double>& ends) {
    subsets.clear();
    links.clear();
    indices_.clear();
    subset_of.resize(data_.kind.size());
    link_of.resize(data_.kind.size());
    // A record may have a million dwells, but has few distinct subsets. So each step is remembered.
    std::map<Link, int> following, preceding, link_indices;
    const auto remembered = [](std::map<Link, int>& known, Link key, const auto& compute) {
      const auto found = known.find(key);
      return found != known.end() ? found->second : known[key] = compute();
    };
    std::int64_t first = 0;
    for (const std::int64_t end : data_.sweep_end) {
      for (std::int64_t n = first; n < end; ++n) {
        const int kind = data_.kind[n], before = n > first ? subset_of[n - 1] : -1;
        subset_of[n] = remembered(following, {before, kind}, [&] { return reachable(before, kind, starts); });
        if (subsets[subset_of[n]].states.empty()) throw Failure(Cause::impossible_dwell, 0, -1, n, 0);
      }
      for (std::int64_t n = end - 1; n >= first; --n) {
        const int current = subset_of[n], after = n + 1 < end ? subset_of[n + 1] : -1;
        subset_of[n] =
            remembered(preceding, {current, after}, [&] { return leading_on(current, after, ends); });
        if (subsets[subset_of[n]].states.empty()) throw Failure(Cause::impossible_dwell, 0, -1, n, 1);
        link_of[n] = after < 0 ? -1
                               : remembered(
                                     link_indices, {subset_of[n], after},
                                     [&] {
                                       links.emplace_back(subset_of[n], after);
                                       return int(links.size()) - 1;
                                     });
      }
      first = end;
    }
  }

  std::vector<Subset> subsets;
  std::vector<Link> links;
  std::vector<int> subset_of, link_of;  // (dwells); the link is −1 at the end of a sweep

 private:
  // Whether the channel can pass from state i at the end of one dwell to state j at the start of the next.
  bool passes(bool carried_over, int next_kind, int i, int j) const {
    return carried_over ? i == j : rates_(data_.kind_level[next_kind], i, j) > 0;
  }

  // The states of this kind that the channel can visit after the subset `before`, or else from the start.
  int reachable(int before, int kind, const std::vector<double>& starts) {
    std::vector<int> allowed, entries;
    for (int j = 0; j < K_; ++j)
      if (allows(kind, j)) allowed.push_back(j);
    const bool carried_over = before >= 0 && overlap(subsets[before].kind, kind);
    for (const int j : allowed) {
      const auto leads_here = [&](int i) { return passes(carried_over, kind, i, j); };
      if (before < 0 ? starts[std::size_t(kind) * K_ + j] > 0 : any_state(before, leads_here))
        entries.push_back(j);
    }
    return closure(kind, allowed, entries, true);
  }

  // The states of the subset `current` from which the channel can go on to `after`, or else to the end.
  int leading_on(int current, int after, const std::vector<double>& ends) {
    const Subset subset = subsets[current];
    const bool carried_over = after >= 0 && overlap(subset.kind, subsets[after].kind);
    std::vector<int> exits;
    for (const int i : subset.states) {
      const auto follows = [&](int j) { return passes(carried_over, subsets[after].kind, i, j); };
      if (after < 0 ? ends[std::size_t(subset.kind) * K_ + i] > 0 : any_state(after, follows))
        exits.push_back(i);
    }
    return closure(subset.kind, subset.states, exits, false);
  }

  template <class Test>
  bool any_state(int subset, const Test& test) const {
    return std::any_of(subsets[subset].states.begin(), subsets[subset].states.end(), test);
  }

  // The index of the subset that transitions among the states `inside` lead to from `found`, or lead from.
  int closure(int kind, const std::vector<int>& inside, std::vector<int> found, bool forward) {
    const int level = data_.kind_level[kind];
    for (std::size_t next = 0; next < found.size(); ++next)
      for (const int state : inside) {
        const double rate = forward ? rates_(level, found[next], state) : rates_(level, state, found[next]);
        if (rate > 0 && std::find(found.begin(), found.end(), state) == found.end()) found.push_back(state);
      }
    std::sort(found.begin(), found.end());
    const auto [place, added] = indices_.insert({{kind, std::move(found)}, int(subsets.size())});
    if (added) subsets.push_back(place->first);
    return place->second;
  }

  const IdealDwells& data_;
  const RateMatrices& rates_;
  int K_;
  std::map<Subset, int> indices_;
};

}  // namespace macroir::dwells
