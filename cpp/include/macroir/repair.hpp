// Optional repairs of Σ after a step. They exist at dynamic size only, to keep the build short.
#pragma once

#include <Eigen/Eigenvalues>

#include "belief.hpp"

namespace macroir {

// Raises Σ's diagonal to κ p_min (1 − p_min). An empty state keeps its zeros, or it would veto later steps.
inline void floor_diagonal(Belief<Shape<Dynamic>>& b, const Options& options, Eigen::ArrayX<bool>& raised) {
  const double floor = options.kappa * options.p_min * (1 - options.p_min);
  for (int j = 0; j < b.states(); ++j) {
    raised[j] = b.mu[j] > 0 && b.D(j, j) + b.mu[j] < floor;
    if (raised[j]) b.D(j, j) = floor - b.mu[j];
  }
}

inline void floor_diagonal_rev(const Eigen::ArrayX<bool>& raised, Belief<Shape<Dynamic>>& bar) {
  for (int j = 0; j < bar.states(); ++j) {
    if (!raised[j]) continue;
    bar.mu[j] -= bar.D(j, j) / 2;
    bar.D(j, j) = 0;
  }
}

// Removes Σ's negative eigenvalues. They are round-off, so the reverse pass has nothing to undo.
class Clipper {
 public:
  explicit Clipper(int K) : scaled_(K, K), scale_(K), direction_(K), solver_(K) {}

  void operator()(Belief<Shape<Dynamic>>& b, const Options& options) {
    const int K = b.states();
    write_covariance(b, options, scaled_.data());
    // Each state is scaled by its own size, so that a rare one does not receive the others' round-off.
    scale_ = scaled_.diagonal().cwiseAbs().cwiseMax(b.m(options).head(K)).cwiseSqrt();
    direction_ = (scale_.array() > 0).select(scale_.cwiseInverse(), 0);
    scaled_ = direction_.asDiagonal() * scaled_ * direction_.asDiagonal();
    if (!scaled_.allFinite()) return;
    solver_.compute(scaled_);
    for (int k = 0; k < K && solver_.eigenvalues()[k] < 0; ++k) {
      direction_ = scale_.cwiseProduct(solver_.eigenvectors().col(k));
      for (int i = 0; i < K; ++i) b.D.row(i).head(K) -= solver_.eigenvalues()[k] * direction_[i] * direction_.transpose();
    }
  }

 private:
  Eigen::MatrixXd scaled_;
  Eigen::VectorXd scale_, direction_;
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver_;
};

}  // namespace macroir
