// Multiplies a forward vector by exp(Ut), where U is the block of Q for the states of one dwell.
//
// With c the fastest exit rate, exp(Ut) = exp(−ct) exp(At), and A = U + cI has no negative entry. So nothing
// is ever subtracted, and even the least probable state keeps its relative accuracy, with no need for
// eigenvectors. The time is written in digits, t = Σ dₚ hₚ + r. A table holds exp(A d hₚ) for every digit d
// at every place p, and the remainder r takes a few terms of the Taylor series.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "macroir/dwells/exponential.hpp"
#include "macroir/dwells/vectors.hpp"

namespace macroir::dwells {

// The intermediate vectors of one product, which its reverse pass needs.
class SojournSteps {
 public:
  // A time has at most 64 binary digits. A state that is n transitions away first appears in term n.
  void resize(int states) {
    width_ = padded_width(states);
    vectors_.assign(std::size_t(64 + 2 * states + 40) * width_, 0.0);
    bars_.assign(2 * width_, 0.0);
    factors_.reserve(64);
  }

 private:
  friend class Sojourn;
  double* vector(int step) { return &vectors_[std::size_t(step) * width_]; }

  int width_ = 0, terms_ = 0;
  double remainder_ = 0;
  std::vector<double> vectors_, bars_;
  std::vector<const View*> factors_;
};

class Sojourn {
 public:
  // U is padded, and is changed into A. There will be `count` dwells, of which none is over `longest`.
  void tabulate(Tape& tape, const View& U, std::int64_t count, double longest) {
    A_ = U;
    shift_ = 0;
    for (int i = 0; i < U.rows; ++i) shift_ = std::max(shift_, -U(i, i));
    Tape::add_identity(A_, shift_);
    spacing_.clear();
    powers_.clear();
    const double size = norm(A_);
    if (size * longest == 0) return;

    // A larger base makes each dwell cheaper, and the table dearer. The table should also stay in the cache.
    int bits = 1;
    while (bits < 8 && (std::int64_t(4) << bits) * U.rows <= count && (U.rows * U.stride << bits) <= 8192)
      ++bits;
    base_ = 1 << bits;
    // Spacings are powers of two, so that the digits are exact. At `unit`, the series still converges
    // quickly.
    const double unit = std::ldexp(1.0, std::min(-std::ilogb(size) - 1, std::ilogb(longest) + 1));
    const int finer_places = bits >= 6 ? 1 : bits >= 3 ? 2 : 0;
    Power next;
    for (double h = std::ldexp(unit, -bits * finer_places); h <= longest; h *= base_) {
      // Powers of a matrix that is near to I would multiply its round-off, so those places start afresh.
      const Power first = h <= unit ? by_series(tape, h) : next;
      spacing_.push_back(h);
      next = first;
      for (int digit = 1; digit < base_ && digit * h <= longest; ++digit) {
        powers_.push_back(next);
        const View product = tape.padded_zeros(U.rows, U.rows);
        const double largest = tape.set_scaled_product(product, next.matrix, first.matrix);
        next = {product, next.log_scale + first.log_scale + std::log(largest)};
      }
    }
  }

  // out = αᵀ exp(Ut), without a factor whose logarithm is returned.
  MACROIR_INLINE double cross(double* out, const double* alpha, double t, SojournSteps& steps) const {
    const int k = A_.rows, width = int(A_.stride);
    double log_scale = 0;
    double* now = steps.vector(0);
    std::copy_n(alpha, width, now);
    steps.factors_.clear();
    for (int place = int(spacing_.size()) - 1; place >= 0; --place) {
      if (t < spacing_[place]) continue;
      const int digit = int(t / spacing_[place]);
      t -= digit * spacing_[place];
      const Power& power = powers_[std::size_t(place) * (base_ - 1) + digit - 1];
      row_times(now + steps.width_, now, power.matrix);
      steps.factors_.push_back(&power.matrix);
      log_scale += power.log_scale;
      now += steps.width_;
    }
    steps.remainder_ = t;
    steps.terms_ = 0;
    std::copy_n(now, width, out);
    // The series ends when its term is negligible for every state, however improbable.
    for (bool negligible = false; !negligible && steps.terms_ < 2 * k + 38; now += steps.width_) {
      double* term = now + steps.width_;
      row_times(term, now, A_, t / ++steps.terms_);
      Quad excess = Quad::Zero();
      for (int j = 0; j < k; j += row_padding) {
        Quad::Map(out + j) += Quad::Map(term + j);
        excess = excess.max(Quad::Map(term + j) - 1e-14 * Quad::Map(out + j));
      }
      negligible = excess.maxCoeff() <= 0;
    }
    return log_scale - shift_ * t;
  }

  // The reverse of the latest cross() with these steps. `beta` is the adjoint of its result.
  MACROIR_INLINE void cross_rev(double* alpha_bar, const double* beta, SojournSteps& steps) const {
    const int k = A_.rows, factors = int(steps.factors_.size());
    double *bar = steps.bars_.data(), *earlier = bar + steps.width_;
    std::copy_n(beta, k, bar);
    for (int term = steps.terms_; term > 0; --term) {
      row_times_rev(earlier, steps.vector(factors + term - 1), A_, bar, steps.remainder_ / term);
      for (int i = 0; i < k; ++i) bar[i] = beta[i] + earlier[i];
    }
    for (int f = factors - 1; f >= 0; --f) {
      row_times_rev(earlier, steps.vector(f), *steps.factors_[f], bar);
      std::swap(bar, earlier);
    }
    std::copy_n(bar, k, alpha_bar);
  }

 private:
  // exp(Ut) for some time t is this matrix, times the exponential of log_scale.
  struct Power {
    View matrix;
    double log_scale = 0;
  };

  Power by_series(Tape& tape, double h) const {
    const View matrix = tape.padded_zeros(A_.rows, A_.rows);
    tape.add(matrix, taylor_series(tape, A_, h, (20 + std::min(A_.rows, 30)) / 4));
    Tape::add_identity(matrix);
    return {matrix, -shift_ * h};
  }

  View A_;
  double shift_ = 0;  // c, which the gradient can treat as a constant
  int base_ = 2;
  std::vector<double> spacing_;  // by place
  std::vector<Power> powers_;    // by place, and by digit from 1
};

}  // namespace macroir::dwells
