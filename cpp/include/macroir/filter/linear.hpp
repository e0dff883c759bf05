// Under Method::covariance and Method::mean the gains and variances do not depend on the observed values.
// Once the ordinary loop has found them, what is left is a linear filter of the state vector x:
//
//     [x⁻ ŷ] = x A      δ = y − ŷ      x⁺ = x⁻ + k δ
//
// The occupancies in x add up to one, so A also holds the constant terms. That filter serves two shortcuts:
// for sweeps that repeat another, and for stretches in which the gains have settled. They are compiled once,
// in src/linear.cpp, and shortcuts.hpp connects them to the loop.
#pragma once

#include <vector>

#include "macroir/runtime/interrupt.hpp"
#include "macroir/simd/padded.hpp"
#include "macroir/tables/plan.hpp"

namespace macroir {

// Consecutive steps of that filter, for n states. The same type holds adjoints.
struct LinearSteps {
  using Rows = Eigen::Matrix<double, Dynamic, Dynamic, Eigen::RowMajor>;
  int n;
  std::vector<int> table;     // by step, which of `tables` it uses
  Rows tables;                // each row is an A: (n, n + 1)
  Rows gains;                 // (steps, n)
  Eigen::VectorXd precision;  // 1/v, or zero where nothing is observed: (steps)

  LinearSteps(int n_, int steps)
      : n(n_), table(steps), tables(1, n * (n + 1)), gains(steps, n), precision(steps) {}
  Eigen::Map<Rows> A(int index) { return {&tables(index, 0), n, n + 1}; }
};

// Runs the same steps on many state vectors, one in each SIMD lane.
class LinearLanes {
 public:
  static constexpr int most_steps = 32;  // in one call, so that the tape stays in the processor's cache

  void resize(int n, int vectors);

  // After t steps, entry j of a vector, where entry n is the δ of the latest step. And its adjoint.
  double& x(int t, int vector, int j) { return entry(x_, t, vector, j); }
  double& x_bar(int t, int vector, int j) { return entry(bar_, t, vector, j); }

  // Takes the steps [first, first + count), from x(0, ·, ·). Each y is given in the place of its δ.
  void run(const LinearSteps&, int first, int count);
  // Takes x_bar(count, ·, ·) and the adjoint of each δ to x_bar(0, ·, ·). Adds to bar.tables, and sets
  // bar.gains.
  void run_rev(const LinearSteps&, int first, int count, LinearSteps& bar);

 private:
  friend class Repeats;
  friend class SteadyFilter;
  Lanes* at(std::vector<Lanes>& tape, int t) const { return &tape[std::size_t(t) * groups_ * (n_ + 1)]; }
  double& entry(std::vector<Lanes>& tape, int t, int vector, int j) const {
    return reinterpret_cast<double*>(at(tape, t) + vector / Lanes::size * (n_ + 1) + j)[vector % Lanes::size];
  }

  int n_ = 0, groups_ = 0;
  std::vector<Lanes> x_, bar_, A_, A_bar_, gain_, y_;
};

// The sweeps that have the same intervals and blanks as the one that the ordinary loop is filtering.
class Repeats {
 public:
  // x: (n), the state at the start of each. With `reverses` it keeps checkpoints.
  void start(const Layout&, const std::vector<int>& sweeps, const Eigen::VectorXd& x, bool reverses);
  void start_rev(Eigen::VectorXd& x_bar);

  // Returns Σ δ²/v over the block of all those sweeps. The reverse is that of −½ times this.
  double run(const Block&, const LinearSteps&, Interrupt&);
  void run_rev(const Block&, const LinearSteps&, LinearSteps& bar, Interrupt&);

  std::size_t bytes() const { return (checkpoints_.capacity() + 2 * lanes_.x_.size()) * sizeof(Lanes); }

 private:
  void load(std::int64_t first, int count);
  double squares(int t);

  LinearLanes lanes_;
  std::vector<const Samples*> currents_;
  std::vector<Lanes> checkpoints_, carried_bar_;
  bool reverses_ = false;
};

// A run of equal intervals with a constant gain. Sixteen steps are then one matrix, [δ x⁺] = [y x] M, and
// most of its product does not wait for the steps before.
class SteadyFilter {
 public:
  static constexpr int chunk = 16, most_steps = 1 << 14;

  explicit SteadyFilter(int n) : n_(n) {}

  // Reads the currents from `first` on, and returns how many come before a blank.
  int load(const Samples&, std::int64_t first, int count);

  // Takes x through the loaded currents [first, first + chunks · chunk), and returns Σ δ². `step` holds one
  // chunk of equal steps.
  double run(const LinearSteps& step, int first, int chunks, Eigen::VectorXd& x);
  // The reverse of −½ Σ δ²/v in the latest run(). Leaves the whole adjoint of the gain in its first row.
  void run_rev(const LinearSteps& step, int first, int chunks, Eigen::VectorXd& x_bar, LinearSteps& bar);

  std::size_t bytes() const { return (y_.size() + out_.size() + out_bar_.size()) * sizeof(double); }

 private:
  int n_;
  LinearLanes lanes_;
  std::vector<double> y_;
  PaddedMatrix M_, M_bar_, transposed_, out_, out_bar_, starts_bar_;
};

// How many steps it takes the filter to forget its start, judged by the eigenvalues of its steps, or
// infinity. `done` steps have passed. The first K entries of x are occupancies; with `observed` the data
// correct them.
double steps_to_forget(LinearSteps& step, int K, bool observed, std::int64_t done);

}  // namespace macroir
