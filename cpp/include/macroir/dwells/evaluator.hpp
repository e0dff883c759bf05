// What the two dwell likelihoods share: the rate matrices, the tape, and the sum of the dwells' terms.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "macroir/dwell_likelihood.hpp"
#include "macroir/kinetics/kinetics.hpp"
#include "macroir/simd/tape.hpp"

namespace macroir {
namespace dwells {

// Beyond this product of a rate and a time, round-off leaves no correct digit.
inline constexpr double max_stiffness = 1e15;

// The rate matrix Q at every level of the stimuli, and its adjoint.
class RateMatrices {
 public:
  explicit RateMatrices(const DwellProblem& problem)
      : scheme_(problem.scheme), levels_(problem.levels), K_(scheme_.states()) {}

  void compute(Kinetics& kinetics) {
    Q_.assign(index(levels_, 0, 0), 0.0);
    bar_.assign(Q_.size(), 0.0);
    for (int level = 0; level < levels_; ++level) {
      kinetics.set_level(level);
      for (const Transition& t : scheme_.transitions) {
        Q_[index(level, t.from, t.to)] += kinetics[t.rate];
        Q_[index(level, t.from, t.from)] -= kinetics[t.rate];
      }
    }
  }

  void compute_rev(Kinetics& kinetics) {
    for (int level = 0; level < levels_; ++level) {
      kinetics.set_level(level);
      for (const Transition& t : scheme_.transitions)
        kinetics.bar(t.rate) += bar(level, t.from, t.to) - bar(level, t.from, t.from);
      kinetics.set_level_rev();
    }
  }

  std::size_t bytes() const { return (Q_.size() + bar_.size()) * sizeof(double); }

  double operator()(int level, int i, int j) const { return Q_[index(level, i, j)]; }
  double& bar(int level, int i, int j) { return bar_[index(level, i, j)]; }

  void require_moderate(double longest_time) const {
    const double stiffness = -*std::min_element(Q_.begin(), Q_.end()) * longest_time;
    if (!(stiffness < max_stiffness)) throw Failure(Cause::too_fast, stiffness);
  }

  // out = the block of Q with these rows and columns.
  void select(const View& out, int level, const std::vector<int>& rows, const std::vector<int>& cols) const {
    for (int i = 0; i < out.rows; ++i)
      for (int j = 0; j < out.cols; ++j) out(i, j) = (*this)(level, rows[i], cols[j]);
  }

  void select_rev(const View& out, int level, const std::vector<int>& rows, const std::vector<int>& cols) {
    for (int i = 0; i < out.rows; ++i)
      for (int j = 0; j < out.cols; ++j) bar(level, rows[i], cols[j]) += out.bar_row(i)[j];
  }

 private:
  std::size_t index(int level, int i, int j) const { return (std::size_t(level) * K_ + i) * K_ + j; }

  const Scheme& scheme_;
  int levels_, K_;
  std::vector<double> Q_, bar_;
};

// Adds up the dwells' terms by Kahan's method, so that round-off does not grow with their number.
class DwellSum {
 public:
  // Unless it is null, `by_dwell` must hold zeros, and gets each dwell's term.
  explicit DwellSum(double* by_dwell) : by_dwell_(by_dwell) {}

  // Adds ln(factor) + log_scale. Below the limit on `factor`, underflow may have lost what matters.
  void add(std::int64_t dwell, double factor, double log_scale) {
    const double term = std::log(factor) + log_scale;
    if (!(factor > 1e-280) || !std::isfinite(term)) throw Failure(Cause::improbable_dwell, factor, -1, dwell);
    if (by_dwell_) by_dwell_[dwell] += term;
    const double corrected = term - lost_, sum = total_ + corrected;
    lost_ = (sum - total_) - corrected;
    total_ = sum;
  }

  bool by_dwell() const { return by_dwell_ != nullptr; }
  double total() const { return total_; }

 private:
  double* by_dwell_;
  double total_ = 0, lost_ = 0;
};

}  // namespace dwells

// One thread's workspace for a dwell likelihood.
class DwellEvaluator : public Workspace {
 public:
  explicit DwellEvaluator(const DwellProblem& problem)
      : kinetics_(problem.scheme, problem.stimuli), rates_(problem) {}

  // `by_dwell` and `gradient` may each be null.
  double evaluate(const double* parameters, double* by_dwell, double* gradient, Interrupt& interrupt) {
    set_parameters(parameters);
    dwells::DwellSum sum(by_dwell);
    add_dwells(sum, gradient != nullptr, interrupt);
    if (gradient) {
      rates_.compute_rev(kinetics_);
      kinetics_.set_parameters_rev(gradient);
      for (int p = 0; p < kinetics_.scheme().program.parameters; ++p)
        if (!std::isfinite(gradient[p])) throw Failure(Cause::gradient, gradient[p], -1, p);
    }
    return sum.total();
  }

 protected:
  void set_parameters(const double* parameters) {
    kinetics_.set_parameters(parameters);
    rates_.compute(kinetics_);
  }

  // With `gradient`, this also adds to the adjoints of rates_ and kinetics_.
  virtual void add_dwells(dwells::DwellSum&, bool gradient, Interrupt&) = 0;

  Kinetics kinetics_;
  dwells::RateMatrices rates_;
  Tape tape_;
};

}  // namespace macroir
