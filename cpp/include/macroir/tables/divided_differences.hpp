// The first divided differences of exp x and of φ(x) = (eˣ − 1) / x, at each pair of x = λt ≤ 0:
//
//     f[a, b] = (f(x_b) − f(x_a)) / (x_b − x_a)
//
// They are the integrals over a span of one and of two decaying exponentials in turn. Where two points are
// close, that quotient would cancel, and the Taylor series about x_a takes its place.
#pragma once

#include <array>

#include "macroir/tables/eigenvectors.hpp"

namespace macroir {

// A divided difference in each lane, with its derivatives by x_a and by x_b.
struct Difference {
  Lanes value, by_a, by_b;
};

class DividedDifferences {
 public:
  explicit DividedDifferences(const Eigenvectors& modes)
      : modes_(modes), x_(modes.lambda), exp_(PaddedMatrix::Zero(terms + 1, x_.size())), phi_(exp_) {}

  // The functions themselves, and φ′.
  auto exp() const { return exp_.row(0).transpose(); }
  auto phi() const { return phi_.row(0).transpose(); }
  auto phi_slope() const { return phi_.row(1).transpose(); }

  void set_duration(double t) {
    static constexpr int start = 16;  // of the downward recurrence, whose error shrinks as 1 / start!
    static constexpr auto inverse_factorial = [] {
      std::array<double, start + 1> table{1};
      for (int n = 1; n <= start; ++n) table[n] = table[n - 1] / n;
      return table;
    }();
    inverse_t_ = 1 / t;
    x_ = modes_.lambda * t;
    exp_.row(0) = x_.array().exp();
    // The coefficients c of φ obey c[n − 1] + x c[n] = eˣ / n!. It is stable downwards for small x only.
    for (Eigen::Index j = 0; j < x_.size(); j += Lanes::size) {
      const Lanes x = Lanes::load(&x_[j]), e = Lanes::load(&exp_(0, j)), inverse_x = Lanes(1.0) / x;
      Lanes down[start + 1], up = 1.0;
      down[start] = 0.0;
      MACROIR_UNROLL for (int n = start; n > 0; --n) down[n - 1] = e * inverse_factorial[n] - x * down[n];
      MACROIR_UNROLL for (int n = 0; n <= terms; ++n) {
        const Lanes coefficient = e * inverse_factorial[n];
        up = (coefficient - up) * inverse_x;
        coefficient.store(&exp_(n, j));
        select(x < Lanes(-0.5), up, down[n]).store(&phi_(n, j));
      }
    }
  }

  // The differences of exp and of φ, between point a and the packet of points that starts at b.
  MACROIR_INLINE std::array<Difference, 2> at(Eigen::Index a, Eigen::Index b) const {
    const Lanes z = Lanes::load(&x_[b]) - x_[a];
    const Lanes inverse_z = Lanes::load(&modes_.inverse_gap(a, b)) * inverse_t_;
    const auto close = z * z < Lanes(reach * reach);
    std::array<Difference, 2> out{quotient(exp_, a, b, inverse_z), quotient(phi_, a, b, inverse_z)};
    if (any(close)) {
      const auto replace = [&](Difference& far, const Difference& near) {
        far = {select(close, near.value, far.value), select(close, near.by_a, far.by_a),
               select(close, near.by_b, far.by_b)};
      };
      replace(out[0], series(exp_, a, z));
      replace(out[1], series(phi_, a, z));
    }
    return out;
  }

 private:
  // Within `reach`, so many terms are exact to round-off. Beyond it, the quotient loses about one digit.
  static constexpr double reach = 0.05;
  static constexpr int terms = 8;

  MACROIR_INLINE static Difference quotient(const PaddedMatrix& f, Eigen::Index a, Eigen::Index b,
                                            Lanes inverse_z) {
    const Lanes value = (Lanes::load(&f(0, b)) - f(0, a)) * inverse_z;
    return {value, (value - f(1, a)) * inverse_z, (Lanes::load(&f(1, b)) - value) * inverse_z};
  }

  MACROIR_INLINE static Difference series(const PaddedMatrix& f, Eigen::Index a, Lanes z) {
    Lanes sum = f(terms, a), slope = 0.0;
    MACROIR_UNROLL for (int n = terms - 1; n > 1; --n) {
      slope = slope * z + sum;
      sum = sum * z + f(n, a);
    }
    return {sum * z + f(1, a), sum, slope * z + sum};
  }

  const Eigenvectors& modes_;
  PaddedVector x_;
  PaddedMatrix exp_, phi_;  // row n holds the Taylor coefficient of order n at each point
  double inverse_t_ = 0;
};

}  // namespace macroir
