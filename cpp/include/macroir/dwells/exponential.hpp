// The matrix exponential on a tape, by a Taylor series with scaling and squaring.
#pragma once

#include <algorithm>
#include <cmath>

#include "macroir/simd/tape.hpp"

namespace macroir::dwells {

// The largest sum of a row's absolute values.
inline double norm(const View& A) {
  double largest = 0;
  for (int i = 0; i < A.rows; ++i)
    largest = std::max(largest, Eigen::ArrayXd::Map(A.row(i), A.cols).abs().sum());
  return largest;
}

// The Taylor series of exp(tA) − I, up to the power 4 × quartets. By the method of Paterson and Stockmeyer,
// each four terms take one product. If A has no negative entry, nothing is subtracted.
inline View taylor_series(Tape& tape, const View& A, double t, int quartets) {
  const View X = tape.scaled(A, t), X2 = tape.product(X, X), X3 = tape.product(X2, X),
             X4 = tape.product(X2, X2);
  View sum;
  for (int q = quartets - 1; q >= 0; --q) {
    // This is Horner's rule, with the terms from the power 4q on multiplied by (4q)!.
    const double c1 = 1.0 / (4 * q + 1), c2 = c1 / (4 * q + 2), c3 = c2 / (4 * q + 3), c4 = c3 / (4 * q + 4);
    sum = sum.value ? tape.product(sum, X4, c4) : tape.scaled(X4, c4);
    tape.add(sum, X3, c3);
    tape.add(sum, X2, c2);
    tape.add(sum, X, c1);
    if (q > 0) Tape::add_identity(sum);
  }
  return sum;
}

// exp(tB), for a time t that can be doubled again and again.
//
// While t is short beside the rates of the channel, the exponential is so near to I that storing it would
// lose their digits. Until then, X = exp(tB) − I is what is kept, and its square is 2X + X².
class Exponential {
 public:
  // `fastest` is the channel's fastest exit rate. B may hold faster ones.
  Exponential(Tape& tape, const View& B, double t, double fastest) : tape_(tape), fastest_(fastest) {
    // At a norm of 0.75, the terms after the 16th power are below round-off.
    int squarings = 0;
    for (double size = norm(B) * t; size > 0.75 && squarings < 100; size /= 2) ++squarings;
    time_ = std::ldexp(t, -squarings);
    excess_ = taylor_series(tape, B, time_, 4);
    for (int i = 0; i < squarings; ++i) square();
  }

  double time() const { return time_; }

  View matrix() {
    if (!matrix_.value) Tape::add_identity(matrix_ = tape_.scaled(excess_, 1));
    return matrix_;
  }

  void square() {
    if (fastest_ * time_ < 0.25) {
      const View next = tape_.product(excess_, excess_);
      tape_.add(next, excess_, 2);
      excess_ = next;
      matrix_ = {};
    } else {
      const View E = matrix();
      matrix_ = tape_.product(E, E);
    }
    time_ *= 2;
  }

 private:
  Tape& tape_;
  double fastest_, time_ = 0;
  View excess_, matrix_;
};

}  // namespace macroir::dwells
