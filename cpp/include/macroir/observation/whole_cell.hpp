// The observation behind a series resistance. An interval is a list of sub-steps, and then one update.
//
// Belief::mu and D hold the entries of the state vector that have a covariance. Under Method::mean those are
// only the instrument's. Belief::unconditioned holds the others in their places, and any unconditioned
// occupancy. Method::independent only predicts.
#pragma once

#include <list>

#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/observation/circuit_start.hpp"
#include "macroir/observation/circuit_step.hpp"
#include "macroir/observation/instrument.hpp"

namespace macroir {

class WholeCell {
  using S = macroir::Shape<Dynamic>;

 public:
  using Shape = S;
  static constexpr bool plain = false, takes_shortcuts = false;

  // The tables proper depend on the voltage, which only the filter finds.
  struct Tables {
    const std::vector<SubStep>* steps = nullptr;
    double per_sample = 0;  // one over the number of samples
    double scale = 0;       // takes the sum to the observation
    static constexpr double floor = 0;
  };

  WholeCell(const Problem& problem, Kinetics& kinetics)
      : problem_(problem),
        scheme_(problem.scheme),
        kinetics_(kinetics),
        spans_(problem, kinetics, Noise::all),
        start_(problem, kinetics, spans_),
        step_(spans_, problem.options),
        at_(spans_.equations.at),
        K_(problem.states()),
        first_(spans_.first),
        size_(spans_.size),
        sum_(K_ + at_.sum - first_),
        has_covariance_(spans_.gates || scheme_.noise_terms() > 0 || !scheme_.is_zero(scheme_.white_noise)),
        rule_(StateSizes(problem, size_, size_ - problem.occupancies())),
        records_(1, step_.blank()),
        x_(records_[0].x),
        m_(records_[0].m),
        x_bar_(x_),
        m_bar_(m_),
        D_(S::matrix(size_)),
        tables_(problem.plan.intervals),
        transposes_(tables_.size(), Transposes<S>(0)),
        zeros_(K_) {}

  Belief<S> blank() const {
    Belief<S> belief(size_);
    belief.unconditioned.setZero(x_.size());
    return belief;
  }

  // The occupancy at the command is of no use here.
  void start(const Eigen::VectorXd&, int level, Belief<S>& belief) {
    x_.setZero();
    x_[step_.guess()] = start_.mean(level, x_);
    start_.covariance(spans_, Noise::all, belief.D);
    belief.unconditioned = x_;
    belief.mu.setZero();
    belief.mu.head(size_) = x_.segment(first_, size_);
  }

  const double* start_rev(const Belief<S>&, int level, const Belief<S>& bar) {
    load(bar, x_bar_, m_bar_);
    if (problem_.options.unconditioned()) x_bar_.head(K_) += m_bar_.head(K_);
    start_.rev(level, x_bar_, D_ = bar.D / 2);
    return zeros_.data();
  }

  const Tables* build(int window, Purpose, Interrupt& interrupt) {
    interrupt_ = &interrupt;
    if (std::exchange(version_, 0) != kinetics_.version()) rescale(window);
    version_ = kinetics_.version();
    spans_.forget(interrupt);
    for (Component& component : components_) component.spans.forget(interrupt);
    const Window& held = problem_.plan.windows[window];
    const double dt = at_.filter ? 1 : problem_.layout().sample_interval;
    for (std::size_t k = 0; k < held.distinct.size(); ++k) {
      const double scale = held.lengths[k] > 0 ? 1 / held.lengths[k] : 0;
      tables_[k] = {&problem_.substeps.of_interval[held.distinct[k]], scale * dt, scale};
    }
    return tables_.data();
  }
  void build_rev(int, Interrupt&) { spans_.spans_rev(); }
  void finish_rev(Interrupt&) { spans_.set_parameters_rev(); }

  // All the tables depend on the number of channels.
  void rescale(int) {
    start_.forget();
    components_.clear();
    spans_.set_parameters(*interrupt_);
  }
  void rescale_rev(int window) {
    build_rev(window, *interrupt_);
    finish_rev(*interrupt_);
  }

  Tables* zeroed_adjoints(int) { return tables_.data(); }
  const Transposes<S>* transposes() const { return transposes_.data(); }

  // The loop would otherwise inline all the tables' code, which takes minutes to compile.
  MACROIR_OUTLINE void step(Belief<S>& belief, const Tables& tables, double y, double N,
                            const Options& options, Forecast<S>& forecast, Update<S>& update,
                            Scratch<S>& scratch, Extras<S>::Record*, Tally& tally) {
    move(belief, tables, has_covariance_ ? &belief.D : nullptr, false);
    belief.unconditioned = x_;
    if (options.unconditioned()) belief.unconditioned.head(K_) = m_.head(K_);
    forecast.mu.head(size_) = x_.segment(first_, size_);
    // The spline can dip below zero.
    if (options.method == Method::clamp) forecast.mu.head(K_) = forecast.mu.head(K_).cwiseMax(0.0);
    forecast.g = tables.scale * belief.D.row(sum_).transpose();
    forecast.unit_mean = tables.scale * forecast.mu[sum_];
    forecast.unit_variance = tables.scale * forecast.g[sum_];
    forecast.mean = N * forecast.unit_mean;
    // As in allow_negative_variance(), only the logarithm needs a positive one.
    const double variance = noise(tables, Noise::all) + N * forecast.unit_variance;
    forecast.variance = std::abs(variance);
    forecast.precision = 1 / variance;
    const bool predicts = options.method == Method::independent;
    tally.floored += variance < 0 && !predicts;
    condition(rule_, belief, forecast, predicts ? NAN : y, N, options, update, scratch);
  }

  MACROIR_OUTLINE void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                                const Transposes<S>&, double y, double N, const Options& options,
                                Belief<S>& bar, Forecast<S>& forecast_bar, Tables&, double& N_bar,
                                Scratch<S>& scratch) {
    condition_rev(rule_, step.forecast, y, N, options, step.update, after, bar, forecast_bar, N_bar, scratch);
    N_bar +=
        forecast_bar.mean * step.forecast.unit_mean + forecast_bar.variance * step.forecast.unit_variance;
    kinetics_.bar(scheme_.constant_noise) += forecast_bar.variance;
    if (scheme_.sample_noise >= 0)
      kinetics_.bar(scheme_.sample_noise) += forecast_bar.variance * tables.per_sample;
    bar.mu = forecast_bar.mu;
    bar.mu[sum_] += N * tables.scale * forecast_bar.mean;
    if (has_covariance_) {
      forecast_bar.g[sum_] += N * tables.scale * forecast_bar.variance;
      bar.D.row(sum_) += tables.scale * forecast_bar.g.transpose();
      bar.D.col(sum_) += tables.scale * forecast_bar.g.head(size_);
      bar.D *= 0.5;
    }

    move(step.belief, tables, has_covariance_ ? &(D_ = step.belief.D) : nullptr, true);
    load(bar, x_bar_, m_bar_);
    for (int i = 0; options.method == Method::clamp && i < K_; ++i)
      if (x_[i] < 0) x_bar_[i] = 0;
    for (std::size_t s = tables.steps->size(); s-- > 0;) {
      const SubStep& sub = (*tables.steps)[s];
      step_.move_rev(sub, records_[s], x_bar_, m_bar_, has_covariance_ ? &bar.D : nullptr);
      const bool driven = scheme_.is_driven(scheme_.baseline);
      if (driven) kinetics_.set_level(sub.level);
      kinetics_.bar(scheme_.baseline) += x_bar_[K_ + at_.baseline];
      if (driven) kinetics_.set_level_rev();
      x_bar_.segment<3>(K_ + at_.one).setZero();
    }
    x_bar_[K_ + at_.sum] = 0;
    bar.unconditioned = x_bar_;
    if (spans_.gates) bar.unconditioned.head(K_) = m_bar_.head(K_);
    bar.mu.head(size_) = x_bar_.segment(first_, size_);
    if (has_covariance_) reset(bar.D *= 2);
  }

  void restore_invariants(Belief<S>& belief) const {
    macroir::restore_invariants(belief, problem_.occupancies(), problem_.options,
                                Leading{problem_.occupancies()});
    if (!spans_.gates) belief.unconditioned.head(K_) /= belief.unconditioned.head(K_).sum();
  }
  void restore_invariants_rev(const Belief<S>& belief, Belief<S>& bar) const {
    macroir::restore_invariants_rev(belief, problem_.occupancies(), problem_.options, bar,
                                    Leading{problem_.occupancies()});
    if (!spans_.gates)
      bar.unconditioned.head(K_).array() -= bar.unconditioned.head(K_).dot(belief.unconditioned.head(K_));
  }

  void read(const PlainBelief&, Belief<S>&) const { require(false, no_chunks); }
  void write(const Belief<S>&, PlainBelief&) const { require(false, no_chunks); }

  void describe(const Step<S>& step, const Belief<S>& after, const Position& at, const Trace& out,
                Interrupt&) {
    std::copy_n((spans_.gates ? after.mu : after.unconditioned).data(), K_, out.occupancy + at.row * K_);
    if (out.covariance) {
      std::fill_n(out.covariance + at.row * K_ * K_, K_ * K_, 0.0);
      write_covariance(after, problem_.occupancies(), problem_.options, out.covariance + at.row * K_ * K_);
    }
    const Tables& tables = tables_[at.slot];
    move(step.belief, tables, nullptr, true);
    double integral = 0, duration = 0;
    for (std::size_t s = 0; s < tables.steps->size(); duration += (*tables.steps)[s++].length)
      integral += records_[s].voltage * (*tables.steps)[s].length;
    if (out.voltage) out.voltage[at.row] = integral / duration * problem_.layout().circuit.millivolt;
    if (out.open_noise) write_components(step, tables, at, out);
  }

 private:
  static constexpr const char* no_chunks = "a belief cannot hold the states of a circuit";

  // As in variance_components.hpp.
  struct Component {
    Noise noise;
    CircuitTables spans;
    PaddedMatrix X;
    Component(const Problem& problem, Kinetics& kinetics, Noise noise_)
        : noise(noise_), spans(problem, kinetics, noise_), X(S::matrix(spans.size)) {}
  };

  void load(const Belief<S>& belief, PaddedVector& x, PaddedVector& m) const {
    x = belief.unconditioned;
    x.segment(first_, size_) = belief.mu.head(size_);
    if (problem_.options.unconditioned()) m.head(K_) = belief.unconditioned.head(K_);
  }

  void reset(PaddedMatrix& D) const {
    D.row(sum_).setZero();
    D.col(sum_).setZero();
  }

  // Takes the belief through an interval's sub-steps, into x_ and m_. D is moved too unless it is null.
  void move(const Belief<S>& belief, const Tables& tables, PaddedMatrix* D, bool records) {
    if (records && records_.size() < tables.steps->size())
      records_.resize(tables.steps->size(), step_.blank());
    load(belief, x_, m_);
    x_[K_ + at_.sum] = 0;
    if (D) reset(*D);
    SubStepRecord* record = records_.data();
    for (const SubStep& sub : *tables.steps) {
      if (scheme_.is_driven(scheme_.baseline)) kinetics_.set_level(sub.level);
      x_.segment<3>(K_ + at_.one) << 1, sub.command, kinetics_[scheme_.baseline];
      step_.move_mean(sub, x_, m_, *record);
      if (D) step_.move_covariance(sub, *D, *record, spans_);
      record += records;
    }
    if (tables.steps->size() > 16) interrupt_->tick(double(tables.steps->size()) * problem_.step_work());
  }

  // The variance that is added to the observation itself.
  double noise(const Tables& tables, Noise chosen) const {
    const bool sampled = includes(chosen, Noise::sample) && scheme_.sample_noise >= 0;
    return (includes(chosen, Noise::uncorrelated) ? kinetics_[scheme_.constant_noise] : 0) +
           (sampled ? kinetics_[scheme_.sample_noise] * tables.per_sample : 0);
  }

  void write_components(const Step<S>& step, const Tables& tables, const Position& at, const Trace& out) {
    const std::tuple<Noise, bool, double*> sources[] = {
        {Noise::open_channel, spans_.gates, nullptr},
        {Noise::uncorrelated, true, nullptr},
        {Noise::sample, scheme_.sample_noise >= 0, out.sample_noise},
        {Noise::slow, !scheme_.slow_noise.empty(), out.slow_noise},
        {Noise::rising, !scheme_.rising_noise.empty(), out.rising_noise}};
    const double N = kinetics_[scheme_.channels];
    const PaddedVector gain = step.forecast.g * (at.observed ? step.forecast.precision : 0);
    out.open_noise[at.row] = out.instrument_noise[at.row] = 0;
    auto component = components_.begin();
    for (const auto& [source, is_present, column] : sources) {
      if (column) column[at.row] = 0;
      if (!is_present) continue;
      if (component == components_.end()) {
        component = components_.emplace(component, problem_, kinetics_, source);
        component->spans.set_parameters(*interrupt_);
      }
      PaddedMatrix& X = component->X;
      if (at.start_level >= 0) start_.covariance(component->spans, source, X);
      reset(X);
      for (std::size_t s = 0; s < tables.steps->size(); ++s)
        step_.move_covariance((*tables.steps)[s], X, records_[s], component->spans);
      const double variance = noise(tables, source) + N * tables.scale * tables.scale * X(sum_, sum_);
      const PaddedVector pull = variance / 2 * gain - tables.scale * X.row(sum_).transpose();
      add_outer(X, pull, gain, N);
      add_outer(X, gain, pull, N);
      (source == Noise::open_channel ? out.open_noise : out.instrument_noise)[at.row] += variance;
      if (column) column[at.row] = variance;
      ++component;
    }
  }

  const Problem& problem_;
  const Scheme& scheme_;
  Kinetics& kinetics_;
  CircuitTables spans_;
  CircuitStart start_;
  CircuitStep step_;
  const CircuitStates& at_;
  int K_, first_, size_, sum_;  // the last is an index in the belief
  bool has_covariance_;
  PartialRule<S> rule_;
  std::vector<SubStepRecord> records_;
  PaddedVector x_, m_, x_bar_, m_bar_;
  PaddedMatrix D_;
  std::vector<Tables> tables_;
  std::vector<Transposes<S>> transposes_;
  std::vector<double> zeros_;
  std::list<Component> components_;
  Interrupt* interrupt_ = nullptr;
  std::uint64_t version_ = 0;
};

}  // namespace macroir
