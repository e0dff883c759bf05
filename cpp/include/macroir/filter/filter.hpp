// The filter loop and its reverse, over one block of intervals. Every method, size and observation runs it.
#pragma once

#include <cmath>
#include <cstring>
#include <vector>

#include "macroir/filter/least_squares.hpp"
#include "macroir/filter/observation.hpp"
#include "macroir/filter/problem.hpp"

namespace macroir {

template <class Observation>
class Filter {
  static_assert(can_step<Observation>());

 public:
  using S = typename Observation::Shape;
  using Tables = typename Observation::Tables;
  using Scalar = typename S::Scalar;
  static constexpr int lanes = S::lanes ? Lanes::size : 1;

  Filter(const Problem& problem, Observation& observation)
      : problem_(problem),
        observation_(observation),
        slots_(problem.plan.block_length),
        y_(lanes, problem.plan.block_length),
        spreads_(lanes, problem.plan.block_length),
        forecast_(observation.blank().states()),
        update_(observation.blank().states()),
        scratch_(observation.blank().states()) {}

  // Reads a block's currents, and the slots of its tables.
  void load(const Sweep& sweep, const Block& block) {
    count_ = block.count;
    problem_.plan.read_slots(problem_.layout(), block, slots_.data());
    sweep.current.read(block.first, block.count, y_.data(), lanes);
    if constexpr (S::lanes)
      for (int i = 0; i < count_; ++i) y_.col(i) = double(y_(0, i));
  }

  // Reads one lane's own currents, which are missing outside the sweep. Every step then uses slot zero.
  void load_lane(int lane, const Samples& current, std::int64_t first, int count) {
    count_ = count;
    const auto begin = std::clamp<std::int64_t>(-first, 0, count);
    const auto end = std::clamp<std::int64_t>(current.size - first, begin, count);
    if (end - begin < count) y_.row(lane).head(count) = NAN;
    current.read(first + begin, int(end - begin), y_.data() + begin * lanes + lane, lanes);
  }

  int slot(int i) const { return slots_[i]; }
  bool observed(int i) const { return !std::isnan(y_(0, i)); }
  bool all_observed() const { return !std::isnan(y_.leftCols(count_).sum()); }

  // Of the block just run: Σ δ²/v, and 2πv in its last interval.
  Scalar misfit() const { return misfit_; }
  double last_spread() const { return spreads_(0, count_ - 1); }

  // Takes `belief` through the loaded block. A tape, if given, receives a Step per interval and then
  // the last belief.
  void run(const Tables* tables, Scalar N, Belief<S>& belief, Step<S>* tape, Tally& tally) {
    dispatch([&](auto known) { steps<known()>(tables, N, belief, tape, tally); });
  }

  // The log-likelihood of the block just run, per lane. To save time it takes one logarithm of the product of
  // eight variances.
  Eigen::Array<double, lanes, 1> loglik() const {
    using Column = Eigen::Array<double, lanes, 1>;
    Column total;
    std::memcpy(total.data(), &misfit_, sizeof misfit_);
    for (int first = 0; first < count_; first += 8) {
      const int end = std::min(first + 8, count_);
      Column product = spreads_.col(first);
      for (int i = first + 1; i < end; ++i) product *= spreads_.col(i);
      Column logs = product.log();
      if (!std::isfinite(logs.sum()))  // the product of extreme variances can leave the range of a double
        for (int lane = 0; lane < lanes; ++lane)
          if (!std::isfinite(logs[lane])) {
            logs[lane] = 0;
            for (int i = first; i < end; ++i) logs[lane] += std::log(spreads_(lane, i));
          }
      total += logs;
    }
    return -0.5 * total;
  }

  // The first interval of the block just run whose variance is zero or not finite. If there is none, a
  // residual must have overflowed, and this gives the block's first interval.
  int first_bad_interval() const {
    for (int i = 0; i < count_; ++i)
      if (!std::isnormal(spreads_(0, i))) return i;
    return 0;
  }

  // Takes `carried_bar` from the end of the loaded block's tape to its start. `seeds` are those of Scratch.
  void run_rev(const Tables* tables, const Transposes<S>* transposes, Scalar N, const Step<S>* tape,
               Belief<S>& carried_bar, Tables* tables_bar, Scalar& N_bar,
               const Forecast<S>* seeds = nullptr) {
    dispatch([&](auto known) {
      steps_rev<known()>(tables, transposes, N, tape, carried_bar, tables_bar, N_bar, seeds);
    });
  }

 private:
  // What the compiler knows of the method, so that it drops the branches to the others. Only the steps of
  // small schemes gain enough from knowing the default to be worth compiling twice.
  enum class Known { nothing, clamp, mean };

  template <class F>
  void dispatch(const F& f) {
    if constexpr (Observation::plain)
      if (problem_.options.method == Method::mean) return f(std::integral_constant<Known, Known::mean>{});
    if constexpr (S::fixed)
      if (problem_.options.method == Method::clamp) return f(std::integral_constant<Known, Known::clamp>{});
    f(std::integral_constant<Known, Known::nothing>{});
  }

  template <class T>
  using Local = typename S::template Local<T>;
  // A copy even where it cannot all stay in registers, because the compiler then drops the stores that no one
  // reads.
  template <class T>
  using Temporary = std::conditional_t<S::fixed, T, T&>;

  MACROIR_INLINE static Scalar current(const double* y, int i) {
    if constexpr (S::lanes)
      return Lanes::load(y + i * lanes);
    else
      return y[i];
  }

  template <Known known>
  MACROIR_OUTLINE MACROIR_FLATTEN void steps(const Tables* tables, Scalar N, Belief<S>& carried,
                                             Step<S>* tape, Tally& tally) {
    Options options = problem_.options;
    if (known == Known::clamp) options.method = Method::clamp;
    Local<Belief<S>> belief = carried;
    Temporary<Forecast<S>> forecast = forecast_;
    Temporary<Update<S>> update = update_;
    Temporary<Scratch<S>> scratch = scratch_;
    const int count = count_, *const slots = slots_.data();
    const double* const y = y_.data();
    double* const spreads = spreads_.data();
    Scalar misfit = 0.0;
    [[maybe_unused]] Scalar clamped = 0.0, rejected = 0.0, floored = 0.0;  // lanes count without branching
    for (int i = 0; i < count; ++i) {
      const Tables& table = tables[slots[i]];
      if constexpr (known == Known::mean) {
        if (tape) tape[i].belief.mu = belief.mu;
        mean_step(belief, table, current(y, i), N, forecast, update);
      } else {
        if (tape) tape[i].belief = belief;
        if constexpr (!S::fixed) scratch.upcoming = tape ? &tape[i + 1].belief.D : nullptr;
        observation_.step(belief, table, current(y, i), N, options, forecast, update, scratch,
                          tape ? &tape[i].extras : nullptr, tally);
      }

      misfit += update.score.misfit;
      std::memcpy(spreads + i * lanes, &update.score.spread, sizeof(Scalar));
      if (tape) {
        tape[i].forecast = forecast;
        tape[i].update = update;
      }
      if constexpr (known == Known::mean) {
        continue;
      } else if constexpr (S::lanes) {
        const Lanes seen = select(is_observed(current(y, i)), 1.0, 0.0);
        clamped += select(update.damping.alpha < Lanes(1.0), seen, 0.0);
        rejected += select(Lanes(0.0) < update.damping.alpha, 0.0, seen);
        floored += select(table.floor < forecast.variance, 0.0, seen);
      } else {
        if (update.damping.alpha < 1) {
          ++tally.clamped;
          tally.rejected += is_rejected(update.damping, options);
        }
        if (forecast.variance <= table.floor) tally.floored += observed(i);
      }
    }
    if constexpr (S::lanes)
      tally +=
          {0, std::int64_t(clamped.sum()), options.method == Method::trust ? std::int64_t(rejected.sum()) : 0,
           std::int64_t(floored.sum())};
    carried = belief;
    observation_.restore_invariants(carried);
    if (tape) tape[count].belief = carried;
    misfit_ = misfit;
  }

  template <Known known>
  MACROIR_OUTLINE MACROIR_FLATTEN void steps_rev(const Tables* tables, const Transposes<S>* transposes,
                                                 Scalar N, const Step<S>* tape, Belief<S>& carried_bar,
                                                 Tables* tables_bar, Scalar& N_bar,
                                                 const Forecast<S>* seeds) {
    Options options = problem_.options;
    if (known == Known::clamp) options.method = Method::clamp;
    const int* const slots = slots_.data();
    const double* const y = y_.data();
    Scalar sum = 0.0;
    observation_.restore_invariants_rev(tape[count_].belief, carried_bar);
    Temporary<Scratch<S>> scratch = scratch_;
    Temporary<Forecast<S>> forecast_bar = forecast_;
    Local<Belief<S>> bar = carried_bar;
    for (int i = count_ - 1; i >= 0; --i) {
      const int slot = slots[i];
      scratch.seed = seeds ? seeds + i : nullptr;
      if constexpr (known == Known::mean) {
        mean_step_rev(tape[i].belief, tape[i].forecast, tables[slot], transposes[slot], current(y, i), N, bar,
                      tables_bar[slot], sum, scratch);
        continue;
      }
      if constexpr (!S::fixed) scratch.upcoming = &tape[std::max(i - 1, 0)].belief.D;
      observation_.step_rev(tape[i], tape[i + 1].belief, tables[slot], transposes[slot], current(y, i), N,
                            options, bar, forecast_bar, tables_bar[slot], sum, scratch);
      if (EIGEN_PREDICT_FALSE(nears_overflow(bar, scratch.a))) {
        carried_bar = bar;  // so that `bar` can stay in registers
        limit_empty_adjoints(tape[i].belief, carried_bar);
        bar = carried_bar;
      }
    }
    carried_bar = bar;
    N_bar += sum;
  }

  const Problem& problem_;
  Observation& observation_;
  std::vector<int> slots_;
  Eigen::Array<double, lanes, Dynamic> y_;
  int count_ = 0;
  Eigen::Array<double, lanes, Dynamic> spreads_;
  Scalar misfit_ = 0.0;
  Forecast<S> forecast_;
  Update<S> update_;
  Scratch<S> scratch_;
};

}  // namespace macroir
