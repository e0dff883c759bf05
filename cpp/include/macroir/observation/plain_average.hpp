// The simplest observation: the mean current over the interval, plus noise that is independent between
// intervals. The filter's state vector then holds only the occupancies.
#pragma once

#include <vector>

#include "macroir/filter/extras.hpp"
#include "macroir/tables/cache.hpp"
#include "macroir/tables/channel_spans.hpp"
#include "macroir/tables/interpolated.hpp"

namespace macroir {

inline double reciprocal_duration(double t) { return t > 0 ? 1 / t : 0; }

// Turns the integrals over an interval into averages, and includes the open-channel noise in h.
template <class S>
void average(Tables<S>& x) {
  const double r = reciprocal_duration(x.duration);
  x.gamma *= r;
  x.baseline *= r;
  if (x.mean_only) return;
  x.G *= r;
  x.open *= r * r;
  x.h = x.h * (r * r) + x.open;
  if constexpr (!S::fixed) x.H *= r * r;
}

template <class S>
void average_rev(const Tables<S>& x, Tables<S>& bar) {
  const double r = reciprocal_duration(x.duration);
  bar.gamma *= r;
  bar.baseline *= r;
  if (x.mean_only) return;
  bar.G *= r;
  bar.h *= r * r;
  bar.open = bar.h;
}

// The variance v is a difference of terms of size N h, so below this fraction of them it is round-off.
inline constexpr double variance_floor = 1e-15;

// What add_noise() needs of the scheme. The same type holds adjoints.
struct PlainNoise {
  double channels = 0, white_noise = 0, constant_noise = 0;
};

// Noise that is added to each sample averages out just as white noise of this intensity does.
inline double sample_intensity(const Problem& problem, const Kinetics& kinetics) {
  const int noise = problem.scheme.sample_noise;
  return noise < 0 ? 0 : kinetics[noise] * problem.layout().sample_interval;
}

inline PlainNoise read_noise(const Problem& problem, const Kinetics& kinetics) {
  const Scheme& scheme = problem.scheme;
  return {kinetics[scheme.channels], kinetics[scheme.white_noise] + sample_intensity(problem, kinetics),
          kinetics[scheme.constant_noise]};
}

// Sets the instrument's variance ε²/t + ν², and the floor of the whole variance.
template <class S>
void add_noise(Tables<S>& x, const PlainNoise& noise) {
  x.noise = noise.white_noise * reciprocal_duration(x.duration) + noise.constant_noise;
  x.floor = x.mean_only ? 0 : variance_floor * noise.channels * x.h.sum();
}

template <class S>
void add_noise_rev(const Tables<S>& x, const PlainNoise& noise, Tables<S>& bar, PlainNoise& noise_bar) {
  if (bar.floor != 0) {
    noise_bar.channels += bar.floor * x.floor / noise.channels;
    bar.h.array() += bar.floor * variance_floor * noise.channels;
  }
  noise_bar.white_noise += bar.noise * reciprocal_duration(x.duration);
  noise_bar.constant_noise += bar.noise;
  bar.noise = bar.floor = 0;
}

// What the loop of filter/filter.hpp needs. It stands apart from the tables because it is also compiled for
// Lanes, and they are not.
template <class S>
class PlainStep {
 public:
  using Shape = S;
  using Tables = macroir::Tables<S>;
  using Scalar = typename S::Scalar;
  static constexpr bool plain = true;

  explicit PlainStep(const Problem& problem)
      : K_(problem.states()), options_(problem.options), extras_(K_, options_) {}

  Belief<S> blank() const { return Belief<S>(K_); }
  Tables blank_tables() const { return Tables(K_); }

  MACROIR_INLINE void step(Belief<S>& belief, const Tables& tables, Scalar y, Scalar N,
                           const Options& options, Forecast<S>& forecast, Update<S>& update,
                           Scratch<S>& scratch, typename Extras<S>::Record* record, Tally& tally) {
    predict(belief, tables, N, options, forecast, scratch);
    extras_.condition(rule_, belief, forecast, tables, y, N, options, update, scratch, record, tally);
  }

  // On entry `bar` is the adjoint of `after`, and on return it is that of step.belief.
  MACROIR_INLINE void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                               const Transposes<S>& transposes, Scalar y, Scalar N, const Options& options,
                               Belief<S>& bar, Forecast<S>& forecast_bar, Tables& tables_bar, Scalar& N_bar,
                               Scratch<S>& scratch) {
    extras_.repair_rev(step.extras, bar);
    condition_rev(rule_, step.forecast, y, N, options, step.update, after, bar, forecast_bar, N_bar, scratch);
    predict_rev(step.belief, tables, transposes, N, options, step.forecast, forecast_bar, bar, tables_bar,
                N_bar, scratch);
  }

  void restore_invariants(Belief<S>& belief) const { macroir::restore_invariants(belief, K_, options_); }
  void restore_invariants_rev(const Belief<S>& belief, Belief<S>& bar) const {
    macroir::restore_invariants_rev(belief, K_, options_, bar);
  }

  // Calls link(entry, source, whether it is multiplied by N) for every term of the A of filter/linear.hpp.
  template <class Matrix, class T, class Link>
  void for_each_link(Matrix& A, T& tables, const Link& link) const {
    for (int i = 0; i < K_; ++i) {
      for (int j = 0; j < K_; ++j) link(A(i, j), tables.P(i, j), false);
      link(A(i, K_), tables.gamma[i], true);
      link(A(i, K_), tables.baseline, false);
    }
  }

 protected:
  int K_;
  Options options_;

 private:
  Rule rule_;
  Extras<S> extras_;
};

// What filter/sweeps.hpp needs in addition.
template <class S, class Spans = Interpolated<ChannelSpans<S>>>
class PlainAverage : public PlainStep<S> {
 public:
  using Tables = typename Spans::Span;
  static constexpr bool takes_shortcuts = true;

  PlainAverage(const Problem& problem, Kinetics& kinetics)
      : PlainAverage(problem, kinetics, problem.plan, kinetics,
                     problem.options.method == Method::logit ? Moments::by_end_state
                     : problem.plain_mean()                  ? Moments::mean
                                                             : Moments::variance) {}

  void start(const Eigen::VectorXd& occupancy, int, Belief<S>& belief) const {
    belief.mu.setZero();
    belief.mu.head(K_) = occupancy;
    macroir::start(belief);
    if (!problem_.plain_mean()) return;
    belief.D.setZero();  // The channels have no noise, so Σ = 0.
    for (int i = 0; i < K_; ++i) belief.D(i, i) = -belief.mu[i];
  }

  // Returns the adjoint of the occupancy: (K).
  const double* start_rev(const Belief<S>& belief, int, Belief<S>& bar) const {
    macroir::start_rev(belief, bar);
    return bar.mu.data();
  }

  const Tables* build(int window, Purpose, Interrupt& interrupt) {
    cache_.build(plan_.windows[window].channels, interrupt);
    for (int slot : slots(window)) average(cache_.tables()[slot]);
    rescale(window);
    return cache_.tables();
  }

  void build_rev(int window, Interrupt& interrupt) {
    rescale_rev(window);
    for (int slot : slots(window)) average_rev(cache_.tables()[slot], cache_.adjoints()[slot]);
    cache_.build_rev(plan_.windows[window].channels, interrupt);
  }

  void finish_rev(Interrupt& interrupt) { cache_.spans().finish_rev(interrupt); }

  void rescale(int window) {
    const PlainNoise noise = read_noise(problem_, kinetics_);
    for (int slot : slots(window)) add_noise(cache_.tables()[slot], noise);
  }

  void rescale_rev(int window) {
    const PlainNoise noise = read_noise(problem_, kinetics_);
    PlainNoise bar;
    for (int slot : slots(window)) add_noise_rev(cache_.tables()[slot], noise, cache_.adjoints()[slot], bar);
    kinetics_.bar(scheme_.channels) += bar.channels;
    kinetics_.bar(scheme_.white_noise) += bar.white_noise;
    if (scheme_.sample_noise >= 0)
      kinetics_.bar(scheme_.sample_noise) += bar.white_noise * problem_.layout().sample_interval;
    kinetics_.bar(scheme_.constant_noise) += bar.constant_noise;
  }

  // Prepares for reverse steps through the window that was built last.
  Tables* zeroed_adjoints(int window) {
    cache_.zero_adjoints(plan_.windows[window].channels);
    if (transposes_.empty()) transposes_.assign(plan_.slots, Transposes<S>(K_));
    for (int slot : slots(window)) transposes_[slot].of(cache_.tables()[slot]);
    return cache_.adjoints();
  }
  const Transposes<S>* transposes() const { return transposes_.data(); }

  void read(const PlainBelief& from, Belief<S>& to) const {
    require_sizes(from, K_, 0);
    read_belief(from, K_, options_, to);
  }
  void write(const Belief<S>& from, PlainBelief& to) const { write_belief(from, K_, options_, to); }

  void describe(const Step<S>& step, const Belief<S>& after, const Position& at, const Trace& out,
                Interrupt&) {
    const Tables& tables = cache_.tables()[at.slot];
    const auto set = [&](double* column, double variance) {
      if (column) column[at.row] = variance;
    };
    set(out.open_noise, kinetics_[scheme_.channels] * dot(step.belief.m(options_), tables.open));
    set(out.instrument_noise, tables.noise);
    set(out.sample_noise, sample_intensity(problem_, kinetics_) * reciprocal_duration(tables.duration));
    set(out.slow_noise, 0);
    set(out.rising_noise, 0);
    std::copy_n(after.mu.data(), K_, out.occupancy + at.row * K_);
    if (!out.covariance) return;
    double* const covariance = out.covariance + at.row * K_ * K_;
    if (problem_.plain_mean())
      std::fill_n(covariance, K_ * K_, 0.0);
    else
      write_covariance(after, K_, options_, covariance);
  }

 protected:
  using PlainStep<S>::K_;
  using PlainStep<S>::options_;

  // The further arguments are those of Spans.
  template <class... Arguments>
  PlainAverage(const Problem& problem, Kinetics& kinetics, Arguments&&... arguments)
      : PlainStep<S>(problem),
        cache_(problem.plan.slots, std::forward<Arguments>(arguments)...),
        problem_(problem),
        scheme_(problem.scheme),
        plan_(problem.plan),
        kinetics_(kinetics) {}

  Cache<Spans> cache_;

 private:
  const std::vector<int>& slots(int window) const { return plan_.windows[window].channels.intervals; }

  const Problem& problem_;
  const Scheme& scheme_;
  const Plan& plan_;
  Kinetics& kinetics_;
  std::vector<Transposes<S>> transposes_;
};

}  // namespace macroir
