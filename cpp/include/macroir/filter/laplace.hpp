// The Laplace approximation of one update: finds the mode of a Gaussian prior times the density of one
// observed current, and the curvature there. Macrologit and MacroTaylor both use it.
#pragma once

#include <Eigen/Cholesky>
#include <Eigen/LU>
#include <cmath>
#include <utility>

namespace macroir {

using Eigen::MatrixXd;
using Eigen::VectorXd;

inline void softmax(const VectorXd& z, VectorXd& p) {
  const double top = z.maxCoeff();
  for (Eigen::Index i = 0; i < z.size(); ++i) p[i] = std::exp(z[i] - top);
  p /= p.sum();
}

// out = J x, where J = diag p − ppᵀ is the Jacobian of softmax.
inline void softmax_jacobian_times(const VectorXd& p, const VectorXd& x, VectorXd& out) {
  out = p.array() * (x.array() - p.dot(x));
}

// Σᵢ xᵢ ∇²pᵢ
inline MatrixXd softmax_hessian_sum(const VectorXd& p, const VectorXd& x) {
  VectorXd r(p.size());
  softmax_jacobian_times(p, x, r);
  MatrixXd sum(p.size(), p.size());
  for (Eigen::Index j = 0; j < p.size(); ++j) {
    sum.col(j) = -r[j] * p - p[j] * r;
    sum(j, j) += r[j];
  }
  return sum;
}

// The negative log density of the observation, F_data = ½ ln V + δ²/2V. It depends on the occupancy p only
// through pᵀγ and pᵀσ², so its Hessian has rank two.
struct DataTerm {
  double excess = 0;  // δ = excess − N pᵀγ
  double noise = 0;   // V = noise + N pᵀσ²
  double N = 1;
  VectorXd currents, variances;

  struct Value {
    double F;
    Eigen::Vector2d slope;                // the gradient by (pᵀγ, pᵀσ²)
    Eigen::Matrix2d curvature, expected;  // the Hessian by the same two, and its expectation
  };

  // F is NaN where V is not positive.
  Value operator()(const VectorXd& p) const {
    const double V = noise + N * p.dot(variances), pull = (excess - N * p.dot(currents)) / V;
    const double s = N * N / V;
    Value value{V > 0 ? (std::log(V) + pull * pull * V) / 2 : NAN,
                {-N * pull, N * (1 / V - pull * pull) / 2},
                {},
                {}};
    value.curvature << s, s * pull, s * pull, s * (pull * pull - 0.5 / V);
    value.expected << s, 0, 0, s * 0.5 / V;
    return value;
  }
};

// Minimises F_data(p(z)) + ½ (z − z₀)ᵀ C† (z − z₀). The search is over w in z = z₀ + Cw, so C may be
// singular.
class Laplace {
 public:
  struct Settings {
    bool logits = true;  // p = softmax z; otherwise p = z
    bool exact = false;  // use the curvature of softmax too; this costs O(K³) and allocates
    double tolerance = 1e-9;
    int iterations = 200;
  };

  // Set these, then call solve().
  DataTerm data;
  VectorXd centre;      // z₀
  MatrixXd covariance;  // C; solve() replaces it by the inverse curvature at the mode

  VectorXd mode, occupancy;
  int iterations = 0;

  explicit Laplace(int K) : centre(K), covariance(K, K), mode(K), occupancy(K) {
    for (VectorXd* v : {&data.currents, &data.variances, &w_, &shift_, &q_, &step_, &w_step_, &moved_, &u_[0],
                        &u_[1], &Cu_[0], &Cu_[1]})
      v->setZero(K);
  }

  // Returns whether it converged.
  bool solve(const Settings& settings) {
    settings_ = settings;
    w_.setZero();
    shift_.setZero();
    step_.setZero();
    w_step_.setZero();
    if (settings.exact) factor_prior();
    double F = try_step(0);
    bool converged = false;
    for (iterations = 0;; ++iterations) {
      newton_step();
      converged = step_.cwiseAbs().maxCoeff() < settings.tolerance;
      if (converged || iterations == settings.iterations || !search(F)) break;
    }
    if (dense_) {
      covariance = inverse_;
    } else {
      for (Eigen::Index j = 0; j < mode.size(); ++j) {
        const Eigen::Vector2d weights = gain_ * Eigen::Vector2d(Cu_[0][j], Cu_[1][j]);
        covariance.col(j) -= weights[0] * Cu_[0] + weights[1] * Cu_[1];
      }
    }
    return converged && std::isfinite(F);
  }

  // out = C x
  void covariance_times(const VectorXd& x, VectorXd& out) const {
    out = covariance.transpose().lazyProduct(x);
  }

 private:
  // Moves `mode` and `occupancy` to a fraction of the Newton step, and returns F there.
  double try_step(double fraction) {
    mode = centre + shift_ + fraction * step_;
    if (settings_.logits)
      softmax(mode, occupancy);
    else
      occupancy = mode;
    value_ = data(occupancy);
    return value_.F + (w_ + fraction * w_step_).dot(shift_ + fraction * step_) / 2;
  }

  // The derivative of F along the step, where try_step() left off.
  double slope_at(double fraction) {
    if (settings_.logits)
      softmax_jacobian_times(occupancy, step_, moved_);
    else
      moved_ = step_;
    return (w_ + fraction * w_step_).dot(step_) + value_.slope[0] * moved_.dot(data.currents) +
           value_.slope[1] * moved_.dot(data.variances);
  }

  // A backtracking line search. Near the mode F changes by less than its round-off, so only the slope can
  // tell that a step has overshot.
  bool search(double& F) {
    const double slope = q_.dot(step_), round_off = 1e-13 * (1 + std::abs(F));
    // Softmax is flat at large logits, and the search could not return from there, so steps are limited.
    double fraction = settings_.logits ? std::min(1.0, 5 / step_.cwiseAbs().maxCoeff()) : 1;
    for (int tries = 0; tries < 60; ++tries) {
      const double trial = try_step(fraction), there = slope_at(fraction);
      const bool overshot = slope < 0 && there > -slope / 2;
      if (trial <= F + 1e-4 * fraction * slope + round_off && !overshot) {
        w_ += fraction * w_step_;
        shift_ += fraction * step_;
        F = trial;
        return true;
      }
      fraction *= overshot ? std::max(0.1, slope / (slope - there)) : 0.5;
    }
    try_step(0);
    return false;
  }

  void newton_step() {
    for (int k = 0; k < 2; ++k) {
      const VectorXd& by_state = k == 0 ? data.currents : data.variances;
      if (settings_.logits)
        softmax_jacobian_times(occupancy, by_state, u_[k]);
      else
        u_[k] = by_state;
      covariance_times(u_[k], Cu_[k]);
    }
    q_ = w_ + value_.slope[0] * u_[0] + value_.slope[1] * u_[1];  // the gradient
    dense_ = settings_.exact && exact_step();
    if (!dense_) woodbury_step();
  }

  // The Newton step by Woodbury's identity, in O(K²): the curvature is C† + U M Uᵀ, and U has two columns.
  void woodbury_step() {
    Eigen::Matrix2d A;
    A << u_[0].dot(Cu_[0]), u_[0].dot(Cu_[1]), u_[0].dot(Cu_[1]), u_[1].dot(Cu_[1]);
    Eigen::Matrix2d M = value_.curvature, core = Eigen::Matrix2d::Identity() + M * A;
    if (settings_.exact || !(core.determinant() > 0 && core.trace() > 0)) {
      M = value_.expected;
      core = Eigen::Matrix2d::Identity() + M * A;
    }
    const Eigen::Matrix2d inverse = core.inverse();
    gain_ = inverse * M;
    const Eigen::Vector2d weights =
        inverse * (M * Eigen::Vector2d(u_[0].dot(shift_), u_[1].dot(shift_)) - value_.slope);
    w_step_ = weights[0] * u_[0] + weights[1] * u_[1] - w_;
    step_ = weights[0] * Cu_[0] + weights[1] * Cu_[1] - shift_;
  }

  // C = root rootᵀ
  void factor_prior() {
    const Eigen::LDLT<MatrixXd> factors(covariance);
    root_ = factors.matrixLDLT();
    for (Eigen::Index j = 0; j < root_.cols(); ++j) {
      const double scale = std::sqrt(std::max(0.0, std::exchange(root_(j, j), 1)));
      root_.col(j).head(j).setZero();
      root_.col(j) *= scale;
    }
    for (Eigen::Index k = root_.rows() - 1; k >= 0; --k)
      root_.row(k).swap(root_.row(factors.transpositionsP()[k]));
  }

  // The Newton step with the exact Hessian. Returns false if that is not positive definite.
  bool exact_step() {
    MatrixXd H =
        softmax_hessian_sum(occupancy, value_.slope[0] * data.currents + value_.slope[1] * data.variances);
    for (Eigen::Index j = 0; j < H.cols(); ++j) {
      const Eigen::Vector2d weights = value_.curvature * Eigen::Vector2d(u_[0][j], u_[1][j]);
      H.col(j) += weights[0] * u_[0] + weights[1] * u_[1];
    }
    const auto times = [](const MatrixXd& a, const MatrixXd& b) -> MatrixXd { return a.lazyProduct(b); };
    MatrixXd solved = root_.transpose(), whitened = times(solved, times(H, root_));
    for (Eigen::Index j = 0; j < H.cols(); ++j) whitened(j, j) += 1;
    const Eigen::LDLT<MatrixXd> factors(whitened);
    if (!(factors.vectorD().minCoeff() > 0)) return false;
    for (Eigen::Index j = 0; j < H.cols(); ++j) {
      step_ = solved.col(j);
      factors.solveInPlace(step_);
      solved.col(j) = step_;
    }
    inverse_ = times(root_, solved);
    step_ = -inverse_.transpose().lazyProduct(q_);
    w_step_ = -q_ - H.transpose().lazyProduct(step_);
    return true;
  }

  Settings settings_;
  DataTerm::Value value_;
  VectorXd w_, shift_, q_, step_, w_step_, moved_, u_[2], Cu_[2];
  Eigen::Matrix2d gain_;
  MatrixXd root_, inverse_;
  bool dense_ = false;
};

}  // namespace macroir
