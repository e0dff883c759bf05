// The update of Method::logit. It matches a log-normal distribution to the predicted belief, makes the
// Laplace update in its logits, and converts the result back to a mean and a covariance.
#pragma once

#include "macroir/filter/laplace.hpp"
#include "macroir/filter/predict.hpp"

namespace macroir {

inline constexpr double empty_below = 1e-12;  // a state with less occupancy is not updated

// Gives `matrix` these variances and keeps its correlations. `scale` holds them, and is overwritten.
inline void set_variances(MatrixXd& matrix, VectorXd& scale) {
  for (Eigen::Index j = 0; j < scale.size(); ++j)
    scale[j] = matrix(j, j) > 0 && scale[j] > 0 ? std::sqrt(scale[j] / matrix(j, j)) : 0;
  for (Eigen::Index j = 0; j < scale.size(); ++j)
    matrix.col(j) = scale[j] * scale.cwiseProduct(matrix.col(j));
}

// Sets the prior of `laplace` to the logits whose log-normal has the moments (μ, Σ/N).
inline void match_log_normal(const VectorXd& mu, const MatrixXd& Sigma, double N, Laplace& laplace,
                             VectorXd& scratch) {
  for (Eigen::Index j = 0; j < mu.size(); ++j) {
    const bool empty = mu[j] < empty_below;
    scratch[j] = empty ? 0 : std::log1p(std::max(0.0, Sigma(j, j)) / (N * mu[j] * mu[j]));
    laplace.centre[j] = empty ? -1e4 : std::log(mu[j]) - scratch[j] / 2;
  }
  laplace.covariance = Sigma;
  set_variances(laplace.covariance, scratch);
}

// The inverse of match_log_normal, from the mode and the posterior C. Call project() next, to make the rows
// of Σ add up to zero.
inline void log_normal_moments(const Laplace& laplace, double N, VectorXd& mu, MatrixXd& Sigma,
                               VectorXd& scratch) {
  const MatrixXd& C = laplace.covariance;
  for (Eigen::Index j = 0; j < mu.size(); ++j) scratch[j] = laplace.mode[j] + C(j, j) / 2;
  softmax(scratch, mu);
  // A fraction's variance cannot exceed its mean, though a log-normal's can, up to overflow.
  for (Eigen::Index j = 0; j < mu.size(); ++j)
    scratch[j] = std::min(N * mu[j] * mu[j] * std::expm1(std::min(C(j, j), 700.0)), std::max(N, 1.0) * mu[j]);
  Sigma = C;
  set_variances(Sigma, scratch);
}

// Σ ← (I − μ1ᵀ) Σ (I − 1μᵀ)
inline void project(const VectorXd& mu, MatrixXd& Sigma, VectorXd& scratch) {
  for (Eigen::Index j = 0; j < mu.size(); ++j) scratch[j] = Sigma.col(j).sum();
  scratch -= scratch.sum() / 2 * mu;
  for (Eigen::Index j = 0; j < mu.size(); ++j) Sigma.col(j) -= scratch[j] * mu + mu[j] * scratch;
}

class Logit {
  using S = Shape<Dynamic>;

 public:
  explicit Logit(int K)
      : K_(K), laplace_(K), factors_(K), prior_(K, K), Sigma_(K, K), mu_(K), posterior_(K), a_(K), b_(K) {}

  // σ²: the variance of one channel's current given its start and end, averaged over the start.
  void read_variances(const S::Vector& start, const Tables<S>& tables, const Forecast<S>& forecast) {
    VectorXd& variances = laplace_.data.variances;
    variances.setZero();
    for (int i = 0; i < K_; ++i) {
      const double *P = &tables.P(i, 0), *G = &tables.G(i, 0), *H = &tables.H(i, 0);
      for (int j = 0; j < K_; ++j)
        if (P[j] > 0) variances[j] += start[i] * std::max(0.0, H[j] - G[j] * (G[j] / P[j]));
    }
    for (int j = 0; j < K_; ++j)
      variances[j] = forecast.mu[j] < empty_below ? 0 : variances[j] / forecast.mu[j];
  }

  // Takes `belief` from (μ⁻, Σ⁻) to (μ⁺, Σ⁺). Returns whether the search converged.
  bool update(Belief<S>& belief, const Forecast<S>& forecast, const Tables<S>& tables, double y, double N) {
    const Options plain;
    mu_ = belief.mu.head(K_);
    write_covariance(belief, K_, plain, prior_.data());
    match_log_normal(mu_, prior_, N, laplace_, a_);
    regress(forecast);

    // The data term is shifted so that, at the prior's centre p₀, its mean is ŷ and its linearised variance
    // is v.
    DataTerm& data = laplace_.data;
    VectorXd& p0 = posterior_;
    softmax(laplace_.centre, p0);
    softmax_jacobian_times(p0, data.currents, a_);
    laplace_.covariance_times(a_, b_);
    data.N = N;
    data.excess = y - forecast.mean + N * p0.dot(data.currents);
    data.noise = std::max(
        {forecast.variance - N * p0.dot(data.variances) - N * N * a_.dot(b_), tables.noise, tables.floor});
    const bool converged = laplace_.solve({});

    log_normal_moments(laplace_, N, posterior_, Sigma_, a_);
    for (int j = 0; j < K_; ++j)
      if (mu_[j] < empty_below) {
        posterior_[j] = mu_[j];
        Sigma_(j, j) = std::max(0.0, prior_(j, j));
      }
    posterior_ /= posterior_.sum();
    project(posterior_, Sigma_, a_);
    belief.mu.head(K_) = posterior_;
    read_covariance(Sigma_.data(), K_, plain, belief);
    return converged;
  }

 private:
  // Regresses the current on the end state, by solving Σ⁻a = g. Scaled by √μ⁻ on both sides, Σ⁻ has the null
  // vector √μ⁻, so that vector's outer product is added to make the matrix invertible.
  void regress(const Forecast<S>& forecast) {
    VectorXd &root = a_, &inverse = b_, &a = laplace_.data.currents;
    for (int j = 0; j < K_; ++j) {
      root[j] = mu_[j] < empty_below ? 0 : std::sqrt(mu_[j]);
      inverse[j] = root[j] > 0 ? 1 / root[j] : 0;
      a[j] = forecast.g[j] * inverse[j];
    }
    for (int j = 0; j < K_; ++j) {
      Sigma_.col(j) = inverse[j] * inverse.cwiseProduct(prior_.col(j)) + root[j] * root;
      Sigma_(j, j) += root[j] > 0 ? 1e-12 : 1;  // noiseless observations can leave further null vectors
    }
    factors_.compute(Sigma_).solveInPlace(a);
    a = a.cwiseProduct(inverse);
  }

  int K_;
  Laplace laplace_;
  Eigen::LDLT<MatrixXd> factors_;
  MatrixXd prior_, Sigma_;
  VectorXd mu_, posterior_, a_, b_;
};

}  // namespace macroir
