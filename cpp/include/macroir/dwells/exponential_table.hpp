// A table of the matrix function f(w) = left · exp(Bw) · right, for any w from 0 to a longest one.
//
// Tier p holds f at the 65 points w = 2ᵖh × (0 … 64). A value is interpolated through the 12 nearest points
// of the lowest tier with w ≤ 58 × 2ᵖh. A component exp(−λw) that is too fast for a tier's spacing has died
// away by the time that the tier is used, so the error is near round-off at every w.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "macroir/dwells/exponential.hpp"
#include "macroir/dwells/vectors.hpp"

namespace macroir::dwells {

class ExponentialTable {
 public:
  static constexpr int points = 65, nearest = 12, last_used = 58;

  using Weights = Eigen::Array<double, nearest, 1, Eigen::DontAlign>;

  // Where a value lies in the table, and the Lagrange weights of the points from `first` on.
  struct Stencil {
    int tier, first;
    Weights weights;
  };

  // `step` is exp(Bh). If `right` has fewer rows than B, the others are zero. The work grows with the number
  // of rows of `left`. If the time `kept` is positive, this returns left · exp(B × kept).
  View build(Tape& tape, const View& left, Exponential step, const View& right, double longest, double kept) {
    inverse_h_ = 1 / step.time();
    rows_ = left.rows;
    tiers_.clear();
    const int r = rows_;

    // `carried` is left · exp(Bw) at each point, one below the other. If `step` spans m points, then the
    // points 1 … m give the points m + 1 … 2m in one product.
    View carried = tape.zeros(points * r, left.cols), below, at_kept;
    const auto extend = [&](int m) {
      tape.add_product(carried.some_rows((m + 1) * r, m * r), carried.some_rows(r, m * r), step.matrix());
    };
    tape.add(carried.some_rows(0, r), left);
    tape.add_product(carried.some_rows(r, r), left, step.matrix());
    for (int m = 1; m < 32; m *= 2) {
      extend(m);
      step.square();
    }
    for (int p = 0, top = tier_of(longest);; ++p) {
      extend(32);
      const View values = tape.padded_zeros(points * r, right.cols);
      tape.add_product(values, carried.block(0, 0, points * r, right.rows), right);
      tiers_.push_back({values, std::ldexp(inverse_h_, -p)});
      if (kept > 0 && p == tier_of(kept)) at_kept = interpolated(tape, carried, stencil(kept));
      if (p == top) return at_kept;
      below = std::exchange(carried, p ? tape.recycled(below) : tape.zeros(carried.rows, carried.cols));
      tape.add(carried.reshaped(points).some_rows(0, 33), below.reshaped(points).even_rows());
      step.square();
    }
  }

  MACROIR_INLINE Stencil stencil(double w) const {
    Stencil s;
    s.tier = tier_of(w);
    const double x = w * tiers_[s.tier].inverse_spacing;
    s.first = std::clamp(int(x) - (nearest / 2 - 1), 0, points - nearest);
    // In the barycentric form, weight k is in proportion to (−1)ᵏ (11 choose k) / (x − k). A tiny fraction
    // stands in for zero, where x is one of the points.
    static constexpr double binomials[nearest] = {1, -11, 55, -165, 330, -462, 462, -330, 165, -55, 11, -1};
    static constexpr double indices[nearest] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11};
    const double fraction = std::max(x - int(x), 1e-100);
    s.weights = Weights::Map(binomials) / ((double(int(x) - s.first) - Weights::Map(indices)) + fraction);
    s.weights *= 1 / s.weights.sum();
    return s;
  }

  // out = f(w). It must be padded, and have f's shape.
  MACROIR_INLINE void interpolate(const View& out, const Stencil& s) const {
    const std::ptrdiff_t size = rows_ * out.stride;
    const double* from = tiers_[s.tier].values.value + s.first * size;
    const Weights weights = s.weights;  // a local copy cannot be aliased, and so stays in registers
    for (std::ptrdiff_t j = 0; j < size; j += row_padding) {
      // Three partial sums let the multiplications overlap.
      Quad sums[3];
      MACROIR_UNROLL for (int k = 0; k < 3; ++k) sums[k] = weights[k] * Quad::Map(from + k * size + j);
      MACROIR_UNROLL for (int k = 3; k < nearest; ++k) sums[k % 3] +=
          weights[k] * Quad::Map(from + k * size + j);
      Quad::Map(out.value + j) = sums[0] + sums[1] + sums[2];
    }
  }

  MACROIR_INLINE void interpolate_rev(const View& out, const Stencil& s) const {
    const std::ptrdiff_t size = rows_ * out.stride;
    double* to = tiers_[s.tier].values.bar + s.first * size;
    const Weights weights = s.weights;
    for (std::ptrdiff_t j = 0; j < size; j += row_padding) {
      const Quad bar = Quad::Map(out.bar + j);
      MACROIR_UNROLL for (int k = 0; k < nearest; ++k) Quad::Map(to + k * size + j) += weights[k] * bar;
    }
  }

 private:
  struct Tier {
    View values;
    double inverse_spacing;
  };

  // Like interpolate(), but as an operation on the tape.
  View interpolated(Tape& tape, const View& at_points, const Stencil& s) const {
    const View weights = tape.zeros(1, nearest);
    Weights::Map(weights.value) = s.weights;
    return tape.product(weights, at_points.reshaped(points).some_rows(s.first, nearest)).reshaped(rows_);
  }

  int tier_of(double w) const {
    // This is the ratio's binary exponent plus one, read from its bits because std::ilogb is a slow call.
    const double ratio = std::max(w * inverse_h_ * (1.0 / last_used), 0.5);
    std::uint64_t bits;
    std::memcpy(&bits, &ratio, sizeof bits);
    return int(bits >> 52) - 1022;
  }

  double inverse_h_ = 1;
  int rows_ = 0;
  std::vector<Tier> tiers_;
};

}  // namespace macroir::dwells
