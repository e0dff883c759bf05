// The one-sided Jacobi method, which rotates pairs of rows of X until all are orthogonal. That leaves XᵀX as
// it was, so the rows become its eigenvectors, and their squared lengths its eigenvalues.
//
// Eigen's solvers find each eigenvalue to within round-off of the largest. A scheme's may span twenty orders
// of magnitude, and this method finds each to within round-off of itself (Demmel and Veselić 1992).
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "macroir/simd/padded.hpp"

namespace macroir {

class Jacobi {
 public:
  explicit Jacobi(int most_rows) : pairs_(PaddedMatrix::Zero(5, padded<double>(most_rows, false))) {}

  // Works on the first n rows and columns. Returns false if they do not converge.
  bool orthogonalise(PaddedMatrix& X, int n) {
    const Eigen::Index width = padded<double>(n, false);
    const auto dot = [&](int p, int q) {
      Lanes sum = 0.0;
      for (Eigen::Index j = 0; j < width; j += Lanes::size)
        sum += Lanes::load(&X(p, j)) * Lanes::load(&X(q, j));
      return sum.sum();
    };
    // As in a round-robin tournament, each round's pairs share no row, and so are rotated together. With an
    // odd n the first place is empty, and its partner sits out.
    const int odd = n % 2, count = n / 2;
    order_.resize(n + odd);
    norms_.resize(n);
    std::iota(order_.begin(), order_.end(), -odd);
    const auto first = [&](int k) { return order_[k + odd]; };
    const auto second = [&](int k) { return order_[n - 1 - k]; };

    for (int sweep = 0; sweep < 40; ++sweep) {
      for (int p = 0; p < n; ++p) norms_[p] = dot(p, p);
      bool converged = true;
      for (int round = 0; round < n + odd - 1; ++round) {
        for (int k = 0; k < count; ++k) {
          const double a = norms_[first(k)], b = norms_[second(k)], c = dot(first(k), second(k));
          pairs_(gap, k) = (b - a) / 2;
          pairs_(overlap, k) = c;
          converged &= c * c <= 1e-22 * a * b;  // the errors that this sweep leaves are of second order
        }
        find_angles(count);
        for (int k = 0; k < count; ++k) {
          const int p = first(k), q = second(k);
          const Lanes c = pairs_(cosine, k), s = pairs_(sine, k);
          norms_[p] -= pairs_(shift, k);
          norms_[q] += pairs_(shift, k);
          double *const row_p = &X(p, 0), *const row_q = &X(q, 0);
          for (Eigen::Index j = 0; j < width; j += Lanes::size) {
            const Lanes x = Lanes::load(row_p + j), y = Lanes::load(row_q + j);
            (c * x - s * y).store(row_p + j);
            (s * x + c * y).store(row_q + j);
          }
        }
        std::rotate(order_.begin() + 1, order_.end() - 1, order_.end());
      }
      if (converged) return true;
    }
    return false;
  }

 private:
  enum Row { gap, overlap, cosine, sine, shift };

  // The smaller of the two rotations that make each pair orthogonal, and how much it changes their norms.
  void find_angles(int count) {
    const auto root = [](Lanes x) { return Lanes::of(Eigen::internal::psqrt(x.packet)); };
    for (int k = 0; k < count; k += Lanes::size) {
      const Lanes d = Lanes::load(&pairs_(gap, k)), c = Lanes::load(&pairs_(overlap, k));
      const Lanes r = root(d * d + c * c) + 1e-300;
      const Lanes tangent = c / (d + select(d < Lanes(0.0), -r, r));
      const Lanes own_cosine = Lanes(1.0) / root(Lanes(1.0) + tangent * tangent);
      own_cosine.store(&pairs_(cosine, k));
      (own_cosine * tangent).store(&pairs_(sine, k));
      (tangent * c).store(&pairs_(shift, k));
    }
  }

  PaddedMatrix pairs_;  // a column for each pair of a round
  std::vector<int> order_;
  std::vector<double> norms_;  // the squared length of each row
};

}  // namespace macroir
