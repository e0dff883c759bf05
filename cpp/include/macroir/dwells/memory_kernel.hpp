// K(v) = Q_AF exp(Q_FF v) Q_FA, the density of a missed excursion of length v, and its integrals over v from
// 0 to the resolution τ. dwells/apparent.hpp explains the symbols.
//
// The integrals use 16 Gauss points on each of the panels [τ/2, τ], [τ/4, τ/2] … down to [0, τ₀], where τ₀ is
// no longer than the briefest state's mean lifetime. So they stay accurate however fast the rates are.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "macroir/dwells/exponential.hpp"

namespace macroir::dwells {

class MemoryKernel {
 public:
  // Computes exp(Q_FF v) at every Gauss point. `fastest` is the fastest exit rate of any state.
  void compute(Tape& tape, const View& Q_FF, double tau, double fastest) {
    const int m = Q_FF.rows;
    int panels = 1;
    for (tau_ = shortest_ = tau; shortest_ * fastest > 1; shortest_ /= 2) ++panels;
    times_.clear();
    weights_.clear();
    for (int panel = 0; panel < panels; ++panel) {
      const double width = std::ldexp(shortest_, std::max(panel - 1, 0)), start = panel ? width : 0;
      for (int g = 0; g < gauss_points; ++g) {
        const int k = g / 2;
        times_.push_back(start + width * (1 + (g % 2 ? abscissas[k] : -abscissas[k])) / 2);
        weights_.push_back(width * gauss_weights[k] / 2);
      }
    }

    // On the first two panels, one set of the terms of the Taylor series serves every point.
    const int count = int(times_.size()), by_series = std::min(count, 2 * gauss_points);
    const View series = tape.zeros(taylor_terms * m, m), powers = tape.zeros(by_series, taylor_terms);
    Tape::add_identity(series.some_rows(0, m));
    for (int k = 1; k < taylor_terms; ++k)
      tape.add_product(series.some_rows(k * m, m), series.some_rows((k - 1) * m, m), Q_FF, shortest_ / k);
    for (int g = 0; g < by_series; ++g)
      for (int k = 0; k < taylor_terms; ++k) powers(g, k) = k ? powers(g, k - 1) * times_[g] / shortest_ : 1;
    const View exponentials = tape.zeros(count * m, m);
    tape.add_product(exponentials.reshaped(count).some_rows(0, by_series), powers,
                     series.reshaped(taylor_terms));
    // Each later point is at twice the time of one in the panel before.
    for (int g = by_series; g < count; ++g) {
      const View half = exponentials.some_rows((g - gauss_points) * m, m);
      tape.add_product(exponentials.some_rows(g * m, m), half, half);
    }

    exponentials_ = exponentials.reshaped(count);
    m_ = m;
  }

  double shortest_panel() const { return shortest_; }

  // The matrices ∫ pⱼ(v/τ) exp(−σv) exp(Q_FF v) dv for j below `terms`, one below the other.
  View legendre_moments(Tape& tape, double sigma, int terms) const {
    const View weights = tape.zeros(terms, exponentials_.rows);
    for (int g = 0; g < exponentials_.rows; ++g) {
      const double x = 2 * times_[g] / tau_ - 1;
      double before = 0, now = weights_[g] * std::exp(-sigma * times_[g]);
      for (int j = 0; j < terms; ++j) {
        weights(j, g) = now;
        now = ((2 * j + 1) * x * now - j * before) / (j + 1);
        before = weights(j, g);
      }
    }
    return tape.product(weights, exponentials_).reshaped(terms * m_);
  }

  // The rate σ < 0 at which R(u) decays in the end. It is the one number that equals the largest real
  // eigenvalue of H(σ) = Q_AA + ∫ exp(−σv) K(v) dv. Bisection stops when exp(σ × longest) is known well.
  double slowest_root(const View& Q_AA, const View& Q_AF, const View& Q_FA, double longest) {
    const auto above = [&](double s) { return above_root(Q_AA, Q_AF, Q_FA, s); };
    // No state's own exit rate can be slower than the slowest decay.
    double low = Q_AA(0, 0), high = 0;
    for (int i = 1; i < Q_AA.rows; ++i) low = std::max(low, Q_AA(i, i));
    // Stepping down by 1/τ keeps exp(−σv) from overflowing.
    while (high - 1 / tau_ > low && above(high - 1 / tau_)) high -= 1 / tau_;
    low = std::max(low, high - 1 / tau_);
    for (int step = 0; step < 100 && (high - low) * longest > 1e-2; ++step) {
      const double middle = (low + high) / 2;
      (above(middle) ? high : low) = middle;
    }
    return (low + high) / 2;
  }

 private:
  static constexpr int gauss_points = 16;
  // The points reach 2τ₀, where the norm of Q_FF v is at most 4.
  static constexpr int taylor_terms = 32;
  // The positive half of the Gauss-Legendre rule on [−1, 1].
  static constexpr double abscissas[] = {0.09501250983763744, 0.28160355077925891, 0.45801677765722739,
                                         0.61787624440264375, 0.75540440835500303, 0.86563120238783174,
                                         0.94457502307323258, 0.98940093499164993};
  static constexpr double gauss_weights[] = {0.1894506104550685,   0.18260341504492359, 0.16915651939500254,
                                             0.14959598881657673,  0.12462897125553387, 0.095158511682492785,
                                             0.062253523938647893, 0.027152459411754095};

  // H(s) has no negative entry off its diagonal. So s exceeds its largest real eigenvalue exactly when
  // Gaussian elimination of sI − H(s), without pivoting, meets only positive pivots.
  bool above_root(const View& Q_AA, const View& Q_AF, const View& Q_FA, double s) {
    const int n = Q_AA.rows, m = m_, count = exponentials_.rows;
    scratch_.setZero(count + m * m + m * n + n * n);
    const View weights{scratch_.data(), nullptr, 1, count, count},
        integral{weights.value + count, nullptr, m, m, m};
    const View returning{integral.value + m * m, nullptr, m, n, n},
        W{returning.value + m * n, nullptr, n, n, n};
    scratch_.head(count) =
        Eigen::ArrayXd::Map(weights_.data(), count) * (-s * Eigen::ArrayXd::Map(times_.data(), count)).exp();
    multiply(integral.reshaped(1), weights, exponentials_, 1);
    multiply(returning, integral, Q_FA, 1);
    multiply(W, Q_AF, returning, -1);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) W(i, j) += (i == j ? s : 0) - Q_AA(i, j);
    for (int k = 0; k < n; ++k) {
      if (!(W(k, k) > 0)) return false;
      for (int i = k + 1; i < n; ++i) {
        const double factor = W(i, k) / W(k, k);
        for (int j = k + 1; j < n; ++j) W(i, j) -= factor * W(k, j);
      }
    }
    return true;
  }

  int m_ = 0;
  double tau_ = 0, shortest_ = 0;
  std::vector<double> times_, weights_;
  View exponentials_;  // a row for each Gauss point
  Eigen::ArrayXd scratch_;
};

}  // namespace macroir::dwells
