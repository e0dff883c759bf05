// Two ways to arrange the branches of the switching filter in SIMD lanes.
//
// A branch is a level and a mark. A belief has one or more rows, each laid out as hmm/patch.hpp says. The
// step works on one level of one row at a time, with the end levels of its pairs side by side.
#pragma once

#include "macroir/hmm/patch.hpp"

namespace macroir::hmm {

// A row for each mark: entered from below, from the same level, or from above. With one row there are no
// marks.
template <int marks>
struct ByLevel {
  static constexpr int rows = marks, unchanged = marks / 2;
  const Patch& patch;
  Lanes number;  // of each lane

  explicit ByLevel(const Patch& patch_) : patch(patch_) {
    for (int lane = 0; lane < Lanes::size; ++lane) number.set(lane, lane);
  }
  int levels() const { return patch.levels(); }
  int blocks() const { return patch.blocks(); }
  int offset(int block) const { return patch.offset[block]; }
  static int home(int level) { return unsigned(level) / Lanes::size; }  // its block
  static int lane(int level) { return unsigned(level) % Lanes::size; }

  // An entry of a level's branch, and one of a table, for each pair.
  MACROIR_INLINE static Lanes of_branch(const Lanes& x, int level) { return x.get(lane(level)); }
  MACROIR_INLINE static Lanes of_table(const Lanes& x) { return x; }
  MACROIR_INLINE static void of_branch_rev(Lanes& x_bar, int level, Lanes bar) {
    x_bar.set(lane(level), bar.sum());
  }
  static bool is_empty(const Lanes* block, int level) { return block[0].get(lane(level)) == 0; }

  // Adds the entries of a level's pairs to the branches that they lead to. Level 0 comes first, and assigns.
  template <class Each>
  MACROIR_INLINE void add_to_ends(Lanes* belief, int level, int block, const Each& each_entry) const {
    for (int mark = 0; mark < marks; ++mark) {
      Lanes* const to = belief + mark * patch.width() + offset(block);
      const Lanes share = mask(level, block, mark);
      if (level == 0)
        each_entry([&](int c, Lanes x) { to[c] = share * x; });
      else if (any(Lanes(0) < share))
        each_entry([&](int c, Lanes x) { to[c] += share * x; });
    }
  }
  // Its reverse: the entries of the branches that a level's pairs lead to. They may be put in `scratch`.
  MACROIR_INLINE const Lanes* of_ends(const Lanes* belief, int level, int block, Lanes* scratch) const {
    const Lanes* const first = belief + offset(block);
    const int width = patch.width();
    if (marks == 1 || block != home(level)) return first + (block < home(level)) * (marks - 1) * width;
    const Lanes masks[] = {mask(level, block, 0), mask(level, block, 1), mask(level, block, 2)};
    for (int c = 0, end = offset(block + 1) - offset(block); c < end; ++c)
      scratch[c] = masks[0] * first[c] + masks[1] * first[width + c] + masks[2] * first[2 * width + c];
    return scratch;
  }

 private:
  // One in the lanes of the block that are entered from this level with this mark, and zero in the others.
  MACROIR_INLINE Lanes mask(int level, int block, int mark) const {
    const Lanes own = level - block * Lanes::size;
    const Lanes above = select(own < number, 1, 0), below = select(number < own, 1, 0);
    return marks == 1 ? 1 : mark == 0 ? above : mark == 2 ? below : 1 - above - below;
  }
};

#ifdef EIGEN_VECTORIZE_AVX2
// Two levels would fill only half of the lanes, and have only four branches. So one row holds them all: both
// levels unchanged, and then both just entered. The lanes of the pairs are likewise two marks of two ends.
struct TwoLevels {
  static constexpr int rows = 1, unchanged = 0;
  const Patch& patch;

  explicit TwoLevels(const Patch& patch_) : patch(patch_) {}
  static constexpr int levels() { return 2; }
  static constexpr int blocks() { return 1; }
  int offset(int block) const { return block ? patch.width() : 0; }
  static int home(int) { return 0; }

  MACROIR_INLINE static Lanes of_branch(const Lanes& x, int level) {
    return level ? shuffled<1, 1, 3, 3>(x) : shuffled<0, 0, 2, 2>(x);
  }
  // The adjoint of a table therefore has two halves, which are added when it is passed on.
  MACROIR_INLINE static Lanes of_table(const Lanes& x) { return shuffled<0, 1, 0, 1>(x); }
  MACROIR_INLINE static void of_branch_rev(Lanes& x_bar, int level, Lanes bar) {
    const Lanes sum = bar + shuffled<1, 0, 3, 2>(bar);
    x_bar = level ? x_bar + pattern(0, 1, 0, 1) * sum : pattern(1, 0, 1, 0) * sum;
  }
  static bool is_empty(const Lanes*, int) { return false; }

  template <class Each>
  MACROIR_INLINE void add_to_ends(Lanes* to, int level, int, const Each& each_entry) const {
    each_entry([&](int c, Lanes x) {
      const Lanes sum = x + shuffled<2, 3, 0, 1>(x);
      to[c] = level ? to[c] + pattern(0, 1, 1, 0) * sum : pattern(1, 0, 0, 1) * sum;
    });
  }
  MACROIR_INLINE const Lanes* of_ends(const Lanes* belief, int level, int, Lanes* scratch) const {
    for (int c = 0, end = patch.width(); c < end; ++c)
      scratch[c] = level ? shuffled<2, 1, 2, 1>(belief[c]) : shuffled<0, 3, 0, 3>(belief[c]);
    return scratch;
  }

 private:
#ifdef EIGEN_VECTORIZE_AVX512
  template <int a, int b, int c, int d>
  MACROIR_INLINE static Lanes shuffled(const Lanes& x) {
    return Lanes::of(_mm512_permutex_pd(x.packet, a + 4 * b + 16 * c + 64 * d));
  }
  MACROIR_INLINE static Lanes pattern(double a, double b, double c, double d) {
    return Lanes::of(_mm512_set_pd(0, 0, 0, 0, d, c, b, a));
  }
#else
  template <int a, int b, int c, int d>
  MACROIR_INLINE static Lanes shuffled(const Lanes& x) {
    if constexpr (a < 2 && b < 2 && c >= 2 && d >= 2)  // It is quicker within each half.
      return Lanes::of(_mm256_permute_pd(x.packet, a + 2 * b + 4 * (c - 2) + 8 * (d - 2)));
    else if constexpr (a % 2 == 0 && b == a + 1 && c % 2 == 0 && d == c + 1)
      return Lanes::of(_mm256_permute2f128_pd(x.packet, x.packet, a / 2 + 8 * c));
    else
      return Lanes::of(_mm256_permute4x64_pd(x.packet, a + 4 * b + 16 * c + 64 * d));
  }
  MACROIR_INLINE static Lanes pattern(double a, double b, double c, double d) {
    return Lanes::of(_mm256_set_pd(d, c, b, a));
  }
#endif
};
#else
using TwoLevels = ByLevel<3>;
#endif

}  // namespace macroir::hmm
