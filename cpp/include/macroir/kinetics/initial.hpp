// The occupancy at the start of a sweep: given fractions, or the equilibrium.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <vector>

#include "macroir/kinetics/kinetics.hpp"

namespace macroir {

// The equilibrium comes from the form of Gaussian elimination of Grassmann, Taksar and Heyman (1985). It
// never subtracts, so a rare state keeps its relative accuracy, and a state that cannot be occupied gets an
// exact zero.
class Initial {
 public:
  explicit Initial(const Scheme& scheme)
      : scheme_(scheme),
        kept_(scheme.states(), true),
        rates_(scheme.states(), scheme.states()),
        rates_bar_(scheme.states(), scheme.states()),
        exit_(scheme.states()),
        occupancy_(scheme.states()),
        bar_(scheme.states()) {
    for (int state : scheme.dropped) kept_[state] = false;
    order_.reserve(scheme.states());
  }

  // Drops the remembered occupancy. Call this when the parameters change.
  void forget() { level_ = -1; }

  const Eigen::VectorXd& occupancy(Kinetics& kinetics, int level) {
    if (level == level_) return occupancy_;
    level_ = -1;
    kinetics.set_level(level);
    if (scheme_.occupancy.empty())
      equilibrium(kinetics);
    else
      fractions(kinetics);
    total_ = occupancy_.sum();
    occupancy_ /= total_;
    level_ = level;
    return occupancy_;
  }

  // The reverse of the latest call of occupancy(). `seed` is the adjoint of its result: (K).
  void occupancy_rev(Kinetics& kinetics, const double* seed) {
    kinetics.set_level(level_);
    bar_ = Eigen::VectorXd::Map(seed, scheme_.states());
    bar_.array() -= bar_.dot(occupancy_);
    if (scheme_.occupancy.empty())
      equilibrium_rev(kinetics);
    else
      for (int i = 0; i < scheme_.states(); ++i) kinetics.bar(scheme_.occupancy[i]) += bar_[i] / total_;
    kinetics.set_level_rev();
  }

 private:
  void fractions(const Kinetics& kinetics) {
    for (int i = 0; i < scheme_.states(); ++i) {
      occupancy_[i] = kinetics[scheme_.occupancy[i]];
      if (!(occupancy_[i] >= 0)) throw Failure(Cause::occupancy, occupancy_[i], -1, i);
    }
    if (!(std::abs(occupancy_.sum() - 1) <= 1e-5)) throw Failure(Cause::occupancy, occupancy_.sum());
  }

  // Moves the state with the largest exit rate, among the first n, to place n - 1. If none of them has an
  // exit, the scheme has several closed classes of states and its equilibrium is not unique.
  void pivot(int n, int level) {
    int best = 0;
    for (int a = 0; a < n; ++a) {
      double& exit = exit_[order_[a]] = 0;
      for (int b = 0; b < n; ++b) exit += a == b ? 0 : rates_(order_[a], order_[b]);
      if (exit > exit_[order_[best]]) best = a;
    }
    const double fastest = exit_[order_[best]];
    if (fastest == 0) throw Failure(Cause::equilibrium, 0, level, order_[0], order_[1]);
    if (!std::isfinite(fastest)) throw Failure(Cause::too_fast, fastest, level);
    std::swap(order_[best], order_[n - 1]);
  }

  void equilibrium(const Kinetics& kinetics) {
    order_.clear();
    for (int i = 0; i < scheme_.states(); ++i)
      if (kept_[i]) order_.push_back(i);
    rates_.setZero();
    for (const Transition& t : scheme_.transitions) rates_(t.from, t.to) += kinetics[t.rate];

    const int size = int(order_.size());
    for (int n = size - 1; n > 0; --n) {
      pivot(n + 1, kinetics.level());
      const int k = order_[n];
      for (int a = 0; a < n; ++a) {
        const double share = rates_(order_[a], k) / exit_[k];
        if (share == 0) continue;
        for (int b = 0; b < n; ++b) rates_(order_[a], order_[b]) += share * rates_(k, order_[b]);
      }
    }
    occupancy_.setZero();
    occupancy_[order_[0]] = 1;
    for (int n = 1; n < size; ++n) {
      const int k = order_[n];
      for (int a = 0; a < n; ++a) occupancy_[k] += occupancy_[order_[a]] * (rates_(order_[a], k) / exit_[k]);
    }
  }

  // A state's row and column do not change after it is eliminated, so the final rates_ hold every
  // intermediate value that the reverse pass needs.
  void equilibrium_rev(Kinetics& kinetics) {
    const int size = int(order_.size());
    rates_bar_.setZero();
    for (int n = size - 1; n > 0; --n) {
      const int k = order_[n];
      const double flux_bar = bar_[k] / exit_[k];
      for (int a = 0; a < n; ++a) {
        const int i = order_[a];
        bar_[i] += flux_bar * rates_(i, k);
        rates_bar_(i, k) += flux_bar * occupancy_[i];
        rates_bar_(k, i) -= flux_bar * occupancy_[k];
      }
    }
    for (int n = 1; n < size; ++n) {
      const int k = order_[n];
      double exit_bar = 0;
      for (int a = 0; a < n; ++a) {
        const int i = order_[a];
        const double share = rates_(i, k) / exit_[k];
        double share_bar = 0;
        for (int b = 0; b < n; ++b) {
          share_bar += rates_bar_(i, order_[b]) * rates_(k, order_[b]);
          rates_bar_(k, order_[b]) += rates_bar_(i, order_[b]) * share;
        }
        rates_bar_(i, k) += share_bar / exit_[k];
        exit_bar -= share_bar * share / exit_[k];
      }
      for (int b = 0; b < n; ++b) rates_bar_(k, order_[b]) += exit_bar;
    }
    for (const Transition& t : scheme_.transitions) kinetics.bar(t.rate) += rates_bar_(t.from, t.to);
  }

  const Scheme& scheme_;
  std::vector<bool> kept_;
  std::vector<int> order_;  // the kept states; the last is eliminated first
  Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> rates_, rates_bar_;
  Eigen::VectorXd exit_, occupancy_, bar_;
  double total_ = 1;
  int level_ = -1;
};

}  // namespace macroir
