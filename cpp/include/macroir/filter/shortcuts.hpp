// Connects the loop over a sweep to the two shortcuts of linear.hpp. It takes the gains from the loop's tape,
// and gives their adjoints back as seeds for the loop's reverse pass.
#pragma once

#include <vector>

#include "macroir/filter/filter.hpp"
#include "macroir/filter/linear.hpp"

namespace macroir {

template <class Observation>
class Shortcuts {
  using S = typename Observation::Shape;
  using Tables = typename Observation::Tables;
  static constexpr int chunk = SteadyFilter::chunk;

 public:
  Shortcuts(const Problem& problem, Observation& observation, const Filter<Observation>& filter)
      : problem_(problem),
        observation_(observation),
        filter_(filter),
        apart_(problem.states() - problem.occupancies()),
        n_(apart_ + problem.state_size()),
        steps_(n_, std::max(chunk, problem.plan.block_length)),
        bar_(steps_),
        x_(n_),
        steady_(n_),
        seeds_(problem.plan.block_length, Forecast<S>(observation.blank().states())) {}

  std::size_t bytes() const {
    return repeats_.bytes() + steady_.bytes() + 2 * steps_.tables.size() * sizeof(double);
  }

  // What the latest reverse function adds to the adjoints of g and v, by step of the loaded block.
  const Forecast<S>* seeds() const { return seeds_.data(); }

  // The loop filters the first of the `sweeps`, from this belief.
  void start_repeats(const std::vector<int>& sweeps, Belief<S>& belief, bool reverses) {
    others_ = int(sweeps.size()) - 1;
    read_state(belief);
    repeats_.start(problem_.layout(), sweeps, x_, reverses);
  }

  void start_repeats_rev(Belief<S>& bar) {
    repeats_.start_rev(x_);
    for (int j = 0; j < n_; ++j) state(bar, j) += x_[j];
  }

  // Turns the tally of the block just run into that of all the sweeps.
  MACROIR_OUTLINE void repeat(const Block& block, const Tables* tables, double N, const Step<S>* tape,
                              Tally& tally, Interrupt& interrupt) {
    read_steps(tables, N, tape, 0, block.count);
    const double misfit = repeats_.run(block, steps_, interrupt);
    tally.loglik += others_ * (tally.loglik + filter_.misfit() / 2) - misfit / 2;
    tally.floored *= 1 + others_;
  }

  MACROIR_OUTLINE void repeat_rev(const Block& block, const Tables* tables, double N, const Step<S>* tape,
                                  Tables* tables_bar, double& N_bar, Interrupt& interrupt) {
    read_steps(tables, N, tape, 0, block.count);
    zero_adjoints(steps_.table[block.count - 1] + 1);
    repeats_.run_rev(block, steps_, bar_, interrupt);
    for (int i = 0; i < block.count; ++i) {
      set_seed(i, tape[i].forecast, i, others_);
      if (i == 0 || steps_.table[i] != steps_.table[i - 1])
        read_tables_rev(tables[filter_.slot(i)], N, steps_.table[i], tables_bar[filter_.slot(i)], N_bar);
    }
  }

  // Starts counting the steps in which the gains may have settled.
  void unsettle() {
    settled_ = 0;
    needed_ = has_gains() ? 2 * chunk : 0;
  }

  // Call this after each ordinary block. The gains of Method::mean do not depend on the stimulus.
  void count(const Block& block) {
    if (!has_gains()) return;
    unchanged_ = is_unchanged(filter_.last_spread());
    spread_ = filter_.last_spread();
    const bool mean = problem_.options.method == Method::mean;
    if (mean ? !unchanged_ : block.done == 0) unsettle();
    if ((mean || left_in_run(block) >= block.count) && filter_.all_observed())
      settled_ += block.count;
    else
      unsettle();
  }

  // Whether a steady stretch may begin with this block. Building its matrix must be repaid.
  bool may_leap(const Block& block) const {
    const bool mean = problem_.options.method == Method::mean;
    return left_in_run(block) >= least_steps() && block.count >= chunk && double(settled_) >= needed_ &&
           (!has_gains() || unchanged_) && (mean || block.done > 0);
  }

  // Loads the steady stretch that begins with block b, and returns its end, or b if it is too short.
  std::size_t load_stretch(int sweep, std::size_t b, std::size_t limit) {
    const std::vector<Block>& blocks = problem_.plan.blocks;
    const auto span = [&](std::size_t last) {
      return blocks[last].first + blocks[last].count - blocks[b].first;
    };
    const auto end_within = [&](std::int64_t steps) {
      std::size_t end = b;
      while (end < limit && span(end) <= steps) ++end;
      return end;
    };
    std::size_t end = end_within(std::min<std::int64_t>(left_in_run(blocks[b]), SteadyFilter::most_steps));
    end = end_within(
        steady_.load(problem_.layout().sweeps[sweep].current, blocks[b].first, int(span(end - 1))));
    length_ = end > b ? int(span(end - 1)) : 0;
    return length_ >= least_steps() ? end : b;
  }

  // The loop takes so many of its first intervals, which gives the gain and leaves a whole number of chunks.
  int head() const { return (length_ - 1) % chunk + 1; }

  // Takes the gain from the head's tape, and returns whether it will stay the same.
  MACROIR_OUTLINE bool read_gain(const Tables* tables, double N, const Step<S>* tape, bool is_known) {
    read_steps(tables, N, tape, head() - 1, head());
    for (int t = 1; t < chunk; ++t) {
      steps_.table[t] = 0;
      steps_.gains.row(t) = steps_.gains.row(0);
      steps_.precision[t] = steps_.precision[0];
    }
    if (is_known) return true;
    const double variance = tape[head() - 1].forecast.variance;
    if (has_gains() &&
        !is_unchanged(2 * double(EIGEN_PI) * variance)) {  // The intervals have another length.
      unsettle();
    } else if (needed_ > 0) {
      const double steps =
          steps_to_forget(steps_, problem_.states(), problem_.options.unconditioned(), settled_);
      // A rough estimate is made again before long.
      needed_ = steps <= double(settled_) ? 0 : std::min(steps, 4.0 * double(settled_));
    }
    if (!(steps_.precision[0] > 0 && variance > tables[filter_.slot(0)].floor)) needed_ = HUGE_VAL;
    return needed_ == 0;
  }

  // Takes the belief through the rest of the stretch, and returns its log-likelihood.
  MACROIR_OUTLINE double leap(Belief<S>& belief) {
    read_state(belief);
    squares_ = steady_.run(steps_, head(), (length_ - head()) / chunk, x_);
    for (int j = 0; j < n_; ++j) state(belief, j) = x_[j];
    observation_.restore_invariants(belief);
    const double precision = steps_.precision[0];
    return -0.5 * (squares_ * precision + (length_ - head()) * std::log(2 * double(EIGEN_PI) / precision));
  }

  // The reverse of the latest leap(), which ended with this belief.
  MACROIR_OUTLINE void leap_rev(const Belief<S>& belief, const Tables* tables, double N, const Step<S>* tape,
                                Belief<S>& bar, Tables* tables_bar, double& N_bar) {
    observation_.restore_invariants_rev(belief, bar);
    read_state(bar);
    zero_adjoints(1);
    steady_.run_rev(steps_, head(), (length_ - head()) / chunk, x_, bar_);
    for (int j = 0; j < n_; ++j) state(bar, j) = x_[j];
    read_tables_rev(tables[filter_.slot(0)], N, 0, tables_bar[filter_.slot(0)], N_bar);
    for (int i = 0; i < head(); ++i) {
      seeds_[i].g.setZero();
      seeds_[i].variance = 0;
    }
    bar_.precision[0] = -squares_ / 2;
    set_seed(head() - 1, tape[head() - 1].forecast, 0, length_ - head());
  }

 private:
  bool has_gains() const { return !problem_.plain_mean(); }
  bool is_unchanged(double spread) const { return std::abs(spread - spread_) <= 1e-11 * spread; }
  int least_steps() const { return problem_.options.unconditioned() ? 256 : 32 * (chunk + n_); }
  std::int64_t left_in_run(const Block& block) const {
    return problem_.layout().run_length[block.run] - block.done;
  }

  // Behind an amplifier, Method::mean keeps the occupancies apart from the rest of x.
  double& state(Belief<S>& belief, int j) const {
    return j < apart_ ? belief.unconditioned[j] : belief.mu[j - apart_];
  }
  void read_state(Belief<S>& belief) {
    for (int j = 0; j < n_; ++j) x_[j] = state(belief, j);
  }

  template <class... Arguments>
  void for_each_link([[maybe_unused]] Arguments&&... arguments) const {
    if constexpr (Observation::takes_shortcuts) observation_.for_each_link(arguments...);
  }

  void read_steps(const Tables* tables, double N, const Step<S>* tape, int first, int end) {
    for (int i = first, t = 0, index = -1; i < end; ++i, ++t) {
      if (t == 0 || filter_.slot(i) != filter_.slot(i - 1)) {
        if (++index == steps_.tables.rows()) steps_.tables.conservativeResize(2 * index, Eigen::NoChange);
        auto A = steps_.A(index);
        A.setZero();
        for_each_link(A, tables[filter_.slot(i)],
                      [N](double& entry, double x, bool times_N) { entry += times_N ? N * x : x; });
      }
      steps_.table[t] = index;
      const double precision = steps_.precision[t] = filter_.observed(i) ? tape[i].forecast.precision : 0;
      for (int j = 0; j < n_; ++j)
        steps_.gains(t, j) = has_gains() && j >= apart_ ? tape[i].forecast.g[j - apart_] * precision : 0;
    }
  }

  void zero_adjoints(int tables) {
    bar_.tables.resize(steps_.tables.rows(), steps_.tables.cols());
    bar_.tables.topRows(tables).setZero();
  }

  void read_tables_rev(const Tables& tables, double N, int index, Tables& tables_bar, double& N_bar) {
    const auto A = bar_.A(index);
    for_each_link(A, tables_bar,
                  [N](double entry, double& x, bool times_N) { x += times_N ? N * entry : entry; });
    for_each_link(A, tables, [&](double entry, double x, bool times_N) { N_bar += times_N ? entry * x : 0; });
  }

  // From the adjoints of k = g/v and of 1/v in row t, and from ln v in so many observations.
  void set_seed(int i, const Forecast<S>& forecast, int t, int observations) {
    const double precision = steps_.precision[t];
    double precision_bar = bar_.precision[t];
    for (int j = apart_; has_gains() && j < n_; ++j) {
      seeds_[i].g[j - apart_] = bar_.gains(t, j) * precision;
      precision_bar += bar_.gains(t, j) * forecast.g[j - apart_];
    }
    seeds_[i].variance = -precision * (precision_bar * precision + observations / 2.0);
  }

  const Problem& problem_;
  Observation& observation_;
  const Filter<Observation>& filter_;
  int apart_, n_;
  LinearSteps steps_, bar_;
  Eigen::VectorXd x_;
  Repeats repeats_;
  SteadyFilter steady_;
  std::vector<Forecast<S>> seeds_;
  int others_ = 0, length_ = 0;
  std::int64_t settled_ = 0;  // the steps since the gains were last disturbed
  double needed_ = 0;         // for them to settle; zero once they have
  double spread_ = 0, squares_ = 0;
  bool unchanged_ = false;  // whether the last two blocks ended with the same variance
};

}  // namespace macroir
