// Two sources of a simulated current: many channels that are drawn at random, and one whose path is given.
// cell.hpp has a third.
//
// Both have the same members. run(t, sink) moves on by t at the present level, and calls sink(input,
// duration) for each time during which the channels' current stays the same. skip(t) moves on without that.
#pragma once

#include <algorithm>
#include <cmath>

#include "macroir/kinetics/initial.hpp"
#include "macroir/simulate.hpp"
#include "macroir/simulation/random.hpp"
#include "macroir/tables/channel_spans.hpp"

namespace macroir::simulation {

// The sums over all channels.
struct Input {
  double current = 0, open_noise = 0;
};

// The channels of one sweep, as counts per state.
class Patch {
  using S = Shape<Dynamic>;

 public:
  Patch(Kinetics& kinetics, int start_level, Random& random, Interrupt& interrupt)
      : K_(kinetics.scheme().states()),
        kinetics_(kinetics),
        random_(random),
        interrupt_(interrupt),
        level_(K_),
        squaring_(K_, Moments::mean),
        gap_(K_, Moments::mean),
        exits_(S::vector(K_)),
        counts_(exits_),
        moved_(exits_) {
    const double stated = kinetics[kinetics.scheme().channels], channels = std::round(stated);
    if (channels < 1 || channels > 1e15) throw Failure(Cause::channels, stated);
    Initial initial(kinetics.scheme());
    add_multinomial(channels, initial.occupancy(kinetics, start_level).data(), counts_);
  }

  void set_level(int level) {
    if (level != entered_) enter(level);
  }

  // The same even if the level has not changed, for a stimulus that is held.
  void enter(int level) {
    kinetics_.set_level(entered_ = level);
    read_level(kinetics_, level_);
    exits_.head(K_) = level_.rates.rowwise().sum();
    squaring_ready_ = false;
  }

  Input input() const { return {counts_.dot(level_.currents), counts_.dot(level_.open_noise)}; }

  // Gillespie's algorithm.
  template <class Sink>
  void run(double t, const Sink& sink) {
    constexpr double most_events = 1e11;  // about an hour's work
    for (std::int64_t events = 0;; ++events) {
      const double rate = counts_.dot(exits_);
      // The rate is judged only after a while, because it may fall at once.
      if (!std::isfinite(rate) || (events > 10'000'000 && rate * t > most_events))
        throw Failure(Cause::too_many_events, rate * t, entered_);
      const double wait = rate > 0 ? std::min(t, -std::log(random_.uniform()) / rate) : t;
      sink(input(), wait);
      interrupt_.tick(500);
      if (wait == t) return;
      t -= wait;
      const int from = pick(counts_.cwiseProduct(exits_), random_.uniform() * rate);
      --counts_[from];
      ++counts_[pick(level_.rates.row(from), random_.uniform() * exits_[from])];
    }
  }

  // The end states are multinomial with the rows of P. Drawing them costs about as much as 100 K²
  // transitions.
  void skip(double t) {
    if (!(t * counts_.sum() * exits_.maxCoeff() > 100.0 * K_ * K_)) return run(t, [](Input, double) {});
    if (!squaring_ready_) squaring_.set_level(level_, entered_);
    squaring_ready_ = true;
    squaring_.span(t, gap_, interrupt_);
    moved_.setZero();
    for (int i = 0; i < K_; ++i) add_multinomial(counts_[i], &gap_.P(i, 0), moved_);
    counts_ = moved_;
  }

 private:
  // The index at which the running sum of the weights passes `target`; never one of zero weight.
  template <class Weights>
  int pick(const Weights& weights, double target) const {
    int chosen = 0;
    for (int i = 0; i < K_ && target >= 0; ++i) {
      if (weights[i] > 0) chosen = i;
      target -= weights[i];
    }
    return chosen;
  }

  // Adds a multinomial draw to `counts`, as a chain of binomial ones.
  void add_multinomial(double channels, const double* probability, S::Vector& counts) {
    for (int j = 0; j < K_ && channels > 0; ++j) {
      if (probability[j] <= 0) continue;
      const double p = probability[j] / Eigen::VectorXd::Map(probability + j, K_ - j).sum();
      const double drawn = p >= 1 ? channels : random_.binomial(channels, p);
      counts[j] += drawn;
      channels -= drawn;
    }
  }

  int K_;
  Kinetics& kinetics_;
  Random& random_;
  Interrupt& interrupt_;
  Level<S> level_;
  Squaring<S> squaring_;
  Tables<S> gap_;
  S::Vector exits_, counts_, moved_;
  int entered_ = -1;
  bool squaring_ready_ = false;
};

// One channel that follows a Path.
class OneChannel {
 public:
  OneChannel(Kinetics& kinetics, const Path& path) : kinetics_(kinetics), path_(path) {}

  void set_level(int level) { kinetics_.set_level(level); }

  Input input() const {
    const int state = path_.states[dwell_];
    return {kinetics_[kinetics_.scheme().currents[state]], kinetics_[kinetics_.scheme().open_noise[state]]};
  }

  template <class Sink>
  void run(double t, const Sink& sink) {
    // The time is counted from the start of the dwell, so that its round-off does not grow along the record.
    for (; dwell_ + 1 < path_.states.size(); ++dwell_, elapsed_ = 0) {
      const double left = std::max(0.0, path_.times[dwell_ + 1] - path_.times[dwell_] - elapsed_);
      if (left > t) break;
      sink(input(), left);
      t -= left;
    }
    sink(input(), t);
    elapsed_ += t;
  }

  void skip(double t) {
    run(t, [](Input, double) {});
  }

 private:
  Kinetics& kinetics_;
  const Path& path_;
  std::size_t dwell_ = 0;
  double elapsed_ = 0;
};

}  // namespace macroir::simulation
