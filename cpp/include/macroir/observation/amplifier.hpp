// The observation behind an amplifier: the mean of an interval's samples, after the low-pass filters and with
// coloured noise. This gives filter/sweeps.hpp what it needs, for an AmplifierStep of any size or a MeanStep.
#pragma once

#include <memory>
#include <vector>

#include "macroir/observation/variance_components.hpp"

namespace macroir {

template <class StepKind>
class Amplifier : public StepKind {
  using S = typename StepKind::Shape;
  using Plain = macroir::Shape<Dynamic>;  // the shape that Instrument works in
  using StepKind::n_;
  using StepKind::options_;

 public:
  using Tables = typename StepKind::Tables;
  static constexpr bool takes_shortcuts = true;

  Amplifier(const Problem& problem, Kinetics& kinetics)
      : StepKind(problem),
        problem_(problem),
        kinetics_(kinetics),
        instrument_(problem, kinetics, n_),
        tables_(problem.plan.intervals, Tables(n_)),
        plain_tables_(n_),
        plain_(n_.size),
        plain_bar_(n_.size),
        gain_(plain_.mu) {
    assign(plain_, this->blank());
    assign(plain_bar_, plain_);
  }

  void start(const Eigen::VectorXd& occupancy, int level, Belief<S>& belief) {
    instrument_.start(occupancy.data(), level, plain_);
    assign(belief, plain_);
  }

  // Returns the adjoint of the occupancy: (K).
  const double* start_rev(const Belief<S>& belief, int level, const Belief<S>& bar) {
    assign(plain_, belief);
    assign(plain_bar_, bar);
    return instrument_.start_rev(plain_, level, plain_bar_);
  }

  const Tables* build(int window, Purpose, Interrupt& interrupt) {
    components_are_built_ = false;
    instrument_.build(window, interrupt);
    rescale(window);
    return tables_.data();
  }

  void build_rev(int, Interrupt& interrupt) {
    pass_adjoints();
    instrument_.build_rev(interrupt);
  }

  void finish_rev(Interrupt& interrupt) { instrument_.finish_rev(interrupt); }

  // N changes neither P nor G, so the transposes stay valid.
  void rescale(int) {
    for (int k = 0; k < instrument_.intervals(); ++k) tables_[k].assign(instrument_.tables(k));
  }

  void rescale_rev(int) {
    pass_adjoints();
    for (int k = 0; k < instrument_.intervals(); ++k) bars_[k].set_zero();
  }

  // Prepares for reverse steps through the window that was built last.
  Tables* zeroed_adjoints(int) {
    if (bars_.empty()) {
      bars_ = tables_;
      transposes_.assign(tables_.size(), Transposes<S>(n_.size));
    }
    for (int k = 0; k < instrument_.intervals(); ++k) {
      bars_[k].set_zero();
      transposes_[k].of(tables_[k]);
    }
    instrument_.zero_adjoints();
    return bars_.data();
  }
  const Transposes<S>* transposes() const { return transposes_.data(); }

  void read(const PlainBelief& from, Belief<S>& to) {
    instrument_.read(from, plain_);
    assign(to, plain_);
  }
  void write(const Belief<S>& from, PlainBelief& to) {
    assign(plain_, from);
    instrument_.write(plain_, to);
  }

  void describe(const Step<S>& step, const Belief<S>& after, const Position& at, const Trace& out,
                Interrupt& interrupt) {
    const int K = n_.channel_states;
    std::copy_n(instrument_.occupancy(after), K, out.occupancy + at.row * K);
    if (out.covariance) {
      assign(plain_, after);
      instrument_.write_covariance(plain_, out.covariance + at.row * K * K);
    }
    if (!out.open_noise) return;

    if (!components_) components_ = std::make_unique<VarianceComponents>(problem_, kinetics_, n_, plain_);
    if (!components_are_built_) components_->build(at.window, interrupt);
    components_are_built_ = true;
    if (at.start_level >= 0) components_->start(instrument_.occupancy(step.belief), at.start_level);
    gain_ = step.forecast.g * (at.observed ? step.update.damping.share * step.forecast.precision : 0);
    components_->step(at.slot, step.belief.m(options_).data(), gain_, out, at.row);
  }

 private:
  void pass_adjoints() {
    for (int k = 0; k < instrument_.intervals(); ++k) {
      plain_tables_.assign(bars_[k]);
      instrument_.tables_rev(k, plain_tables_);
    }
  }

  template <class To, class From>
  static void assign(Belief<To>& to, const Belief<From>& from) {
    to.D = from.D;
    to.mu = from.mu;
    to.unconditioned = from.unconditioned;
  }

  const Problem& problem_;
  Kinetics& kinetics_;
  Instrument instrument_;
  std::vector<Tables> tables_, bars_;
  std::vector<Transposes<S>> transposes_;
  Instrument::Tables plain_tables_;
  Belief<Plain> plain_, plain_bar_;
  PaddedVector gain_;
  std::unique_ptr<VarianceComponents> components_;
  bool components_are_built_ = false;
};

}  // namespace macroir
