// Draws the path of a linear system ż = Az + Bw, where w is white noise.
//
// This shares no arithmetic with the likelihood's tables, so that each can check the other. The noise is
// integrated by Gauss's quadrature, and its covariance is only ever held as a Cholesky factor.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <map>
#include <utility>

#include "macroir/runtime/failure.hpp"
#include "macroir/simulation/random.hpp"

namespace macroir::simulation {

// The nodes and weights of Gauss-Legendre quadrature on [0, 1], by Newton's method on the Legendre
// polynomial.
struct Quadrature {
  Eigen::VectorXd nodes, weights;

  explicit Quadrature(int count) : nodes(count), weights(count) {
    for (int k = 0; k < count; ++k) {
      double x = -std::cos(double(EIGEN_PI) * (k + 0.75) / (count + 0.5)), slope = 1;
      for (int iteration = 0; iteration < 8; ++iteration) {
        double p = x, below = 1;
        for (int n = 2; n <= count; ++n)
          below = std::exchange(p, ((2 * n - 1) * x * p - (n - 1) * below) / n);
        slope = count * (x * p - below) / (x * x - 1);
        x -= p / slope;
      }
      nodes[k] = (x + 1) / 2;
      weights[k] = 1 / ((1 - x * x) * slope * slope);
    }
  }
};

class LinearSystem {
  using Matrix = Eigen::MatrixXd;
  using Vector = Eigen::VectorXd;

 public:
  // `norm` bounds the rates at which A moves the state.
  LinearSystem(Matrix A, Matrix B, double norm, Random& random)
      : A_(std::move(A)),
        B_(std::move(B)),
        norm_(norm),
        random_(random),
        term_(A_.rows()),
        next_(A_.rows()) {}

  // Moves z on by t, with the noise multiplied by `scale`. What is needed for each length is remembered.
  void step(Vector& z, double t, double scale = 1) {
    auto found = steps_.find(t);
    if (found == steps_.end()) found = steps_.emplace(t, discretise(t)).first;
    next_ = found->second.E.lazyProduct(z);
    z += next_;
    for (Eigen::Index j = 0; scale > 0 && j < z.size(); ++j)
      z += scale * random_.normal() * found->second.L.col(j);
  }

  // The same for a length that will not come again. Its leading binary digits do, so they are taken by
  // step(). In the short rest, the noise enters as an impulse at each node of the quadrature.
  void step_once(Vector& z, double t, double scale) {
    while (norm_ * t > 1) {
      const double digit = std::ldexp(1.0, std::ilogb(t));
      step(z, digit, scale);
      t -= digit;
    }
    const Quadrature& rule = norm_ * t < 0.1 ? short_rule_ : rule_;
    double done = 0;
    for (Eigen::Index k = 0; scale > 0 && k < rule.nodes.size(); done = rule.nodes[k++]) {
      add_change(z, (rule.nodes[k] - done) * t, z);
      for (Eigen::Index j = 0; j < B_.cols(); ++j)
        z += scale * std::sqrt(rule.weights[k] * t) * random_.normal() * B_.col(j);
    }
    add_change(z, (1 - done) * t, z);
  }

 private:
  struct Step {
    Matrix E;  // exp(At) − I
    Matrix L;  // the Cholesky factor of the covariance that the noise adds
  };

  // out += (exp(At) − I) z, by the Taylor series, for norm · t ≤ 1.
  void add_change(const Vector& z, double t, Vector& out) {
    term_ = z;
    double bound = 1;
    for (int k = 1; k < 3 || bound > 1e-17; bound *= norm_ * t / ++k) {
      next_ = A_.lazyProduct(term_);
      term_ = next_ * (t / k);
      out += term_;
    }
  }

  // L Lᵀ += x xᵀ, by Givens rotations.
  static void add_square(Matrix& L, Vector x) {
    for (Eigen::Index j = 0; j < x.size(); ++j) {
      const double length = std::hypot(L(j, j), x[j]);
      if (length == 0) continue;
      const double c = L(j, j) / length, s = x[j] / length;
      for (Eigen::Index i = j; i < x.size(); ++i) {
        const double before = L(i, j);
        L(i, j) = c * before + s * x[i];
        x[i] = c * x[i] - s * before;
      }
    }
  }

  // Integrates a short time directly, and doubles it.
  Step discretise(double t) {
    if (!(norm_ * t < 1e300)) throw Failure(Cause::too_fast, norm_ * t);
    const int doublings = norm_ * t < 4 ? 3 : std::ilogb(norm_ * t) + 1;
    const double h = std::ldexp(t, -doublings);
    const Eigen::Index n = A_.rows();
    Step step{Matrix::Zero(n, n), Matrix::Zero(n, n)};
    Vector x(n);
    for (Eigen::Index j = 0; j < n; ++j) {
      x.setZero();
      add_change(Vector::Unit(n, j), h, x);
      step.E.col(j) = x;
    }
    for (Eigen::Index j = 0; j < B_.cols(); ++j) {
      for (Eigen::Index k = 0; k < rule_.nodes.size(); ++k) {
        x = B_.col(j) * std::sqrt(rule_.weights[k] * h);
        add_change(x, rule_.nodes[k] * h, x);
        add_square(step.L, x);
      }
    }
    for (int k = 0; k < doublings; ++k) {
      const Matrix moved = step.L + step.E.lazyProduct(step.L), square = step.E.lazyProduct(step.E);
      for (Eigen::Index j = 0; j < n; ++j) add_square(step.L, moved.col(j));
      step.E = 2 * step.E + square;
    }
    return step;
  }

  Matrix A_, B_;
  double norm_;
  Random& random_;
  Quadrature rule_{8}, short_rule_{3};
  std::map<double, Step> steps_;
  Vector term_, next_;
};

}  // namespace macroir::simulation
