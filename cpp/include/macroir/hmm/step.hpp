// What the switching filter keeps of one sample, and the interface to its step. hmm/sized_step.hpp has the
// arithmetic.
#pragma once

#include "macroir/hmm/arrangement.hpp"
#include "macroir/hmm/tables.hpp"

namespace macroir::hmm {

// Each member points into one array.
struct Frame {
  Lanes* belief;     // after the step; a branch's first moment is 1 / Σu, or 0 if it is empty
  Lanes* moved;      // [row][block]: a and B, laid out as moments
  Lanes* pairs;      // [level][block][row]: see Pair
  Lanes* per_total;  // 1 / T, where T is the sum of all u
};

// The places in a pair of w, 1/w, f, 1/v and δ. The vectors g and k follow.
enum Pair { weight, per_weight, density, precision, error, pair_scalars };

// The centres are what was taken off z before the step, and what is taken off after it.
struct Sample {
  bool observed;
  double centre_before, centre;
};

class Step {
 public:
  Step(const Tables& tables, int rows_, int unchanged_)
      : rows(rows_),
        unchanged(unchanged_),
        patch_(tables.patch()),
        size_(tables.size()),
        belief_size_(std::size_t(rows) * patch_.width()),
        moved_size_(std::size_t(rows) * patch_.blocks() * moments_size(size_)),
        pairs_size_(std::size_t(rows) * patch_.blocks() * patch_.levels() * (pair_scalars + 2 * size_)) {}
  virtual ~Step() = default;

  const int rows, unchanged;  // of a belief, and the one that a sweep starts in
  std::size_t belief_size() const { return belief_size_; }
  std::size_t frame_size() const { return belief_size_ + moved_size_ + pairs_size_ + 1; }
  Frame frame(Lanes* at) const {
    return {at, at + belief_size_, at + belief_size_ + moved_size_, at + frame_size() - 1};
  }

  // Returns the sample's log-likelihood.
  virtual double forward(const Table&, const Sample&, const Lanes* before, const Frame&) = 0;

  // Turns `bar` from the adjoint of the frame's belief into that of `before`, and adds to the table's.
  virtual void reverse(const Table&, const Sample&, const Lanes* before, const Frame&, Lanes* bar,
                       Table& table_bar) = 0;

  // The rest is only for the arrangement ByLevel.
  const Lanes* pair(const Frame& frame, int level, int block, int row) const {
    return frame.pairs +
           std::size_t((level * patch_.blocks() + block) * rows + row) * (pair_scalars + 2 * size_);
  }
  double probability(const Lanes* belief, int level, int row, int member) const {
    return patch_.get(belief + row * patch_.width(), level, moments_size(size_) + member);
  }

  // Kim's (1994) smoother. `beta` is laid out as a belief, and holds the likelihood of the later samples for
  // each branch and patch state. This writes each level's probability, and takes beta one step back.
  void smooth(const Table& table, const Lanes* before, const Frame& frame, Lanes* beta, double* of_level) {
    const int D = moments_size(size_), width = patch_.width();
    double total = 0;
    for (int l = 0; l < patch_.levels(); total += of_level[l++]) {
      of_level[l] = 0;
      for (int row = 0; row < rows; ++row)
        for (int k = 0; k < int(patch_.members[l].size()); ++k)
          of_level[l] += probability(frame.belief, l, row, k) * probability(beta, l, row, k);
    }
    for (int l = 0; l < patch_.levels(); ++l) of_level[l] /= total;
    for (std::size_t c = 0; c < belief_size_; ++c)
      sums_[c] = std::exchange(beta[c], 0) * *frame.per_total / total;
    const ByLevel<3> marked(patch_);
    for (int l = 0; l < patch_.levels(); ++l) {
      for (int b = 0; b < patch_.blocks(); ++b) {
        const int first = patch_.offset[b];
        const Lanes* const next =
            rows == 1 ? &sums_[first] : marked.of_ends(sums_.data(), l, b, scratch_.data());
        for (int k = 0; k < int(patch_.members[l].size()); ++k) {
          const Lanes* const P = &table.rows[std::size_t(patch_.members[l][k]) * width + first];
          Lanes sum = 0;
          for (int c = D; c < patch_.offset[b + 1] - first; ++c) sum += P[c] * next[c];
          for (int row = 0; row < rows; ++row) {
            if (!(probability(before, l, row, k) > least)) continue;
            const double share = (sum * pair(frame, l, b, row)[density]).sum();
            patch_.set(beta + row * width, l, D + k, probability(beta, l, row, k) + share);
          }
        }
      }
    }
  }

 protected:
  static constexpr double least_weight = 1e-200;  // of a pair
  static constexpr double least = 1e-280;         // of anything else that is divided by

  const Patch& patch_;
  int size_;
  std::size_t belief_size_, moved_size_, pairs_size_;
  std::vector<Lanes> sums_ = std::vector<Lanes>(belief_size_), scratch_ = sums_;
};

}  // namespace macroir::hmm
