// One step of the filter behind an amplifier with a low-pass filter or coloured noise.
//
// The instrument's states z are appended to the occupancies, as x = (μ, z/N). Dividing by N puts z per
// channel, as the belief is. An interval then moves x linearly and observes a linear function of it, just as
// it does the occupancies alone. So predict() and condition() serve unchanged, with larger tables:
//
//     P = [ P  γ̄  ]      γ̄ = the observation's mean given x      G, h = its moments given the start state
//         [ 0  Fᵀ ]
//
// All that is new is what the interval adds to z whatever z was: a mean from the baseline, and a covariance
// from the channels' gating and from the instrument's noises.
#pragma once

#include "macroir/filter/extras.hpp"
#include "macroir/observation/amplifier_lanes.hpp"

namespace macroir {

// The sizes of the state vector x.
struct StateSizes {
  int channel_states;  // K
  int occupancies;     // the leading entries of x: K, or none for Method::mean
  int filter;          // the states of the low-pass filter, which come next
  int instrument;      // those and the states of the noises
  int size;            // of x, which may end in unused zeros so as to have one of the compiled sizes

  StateSizes(const Problem& problem, int size_) : StateSizes(problem, size_, problem.instrument_states()) {}
  StateSizes(const Problem& problem, int size_, int instrument_)
      : channel_states(problem.states()),
        occupancies(problem.occupancies()),
        filter(problem.layout().lowpass_states()),
        instrument(instrument_),
        size(size_) {}
  int width() const { return padded<double>(size, false); }
};

// Selects the occupancies from x.
struct Leading {
  int count;
  template <class Vector>
  auto operator()(Vector&& x) const {
    return x.head(count);
  }
};

// The same type holds adjoints.
template <class S>
struct AmplifierTables : Tables<S> {
  typename S::Vector drift;     // what the baseline adds to x
  typename S::Vector coupling;  // the covariance of x with the observation, due to the instrument's noises
  // What is added to the rows of D that belong to the instrument, with those rows laid end to end. The noises
  // add one such vector. The channels add row i of channel_noise for each unit of occupancy in state i.
  using Rows = macroir::Shape<Dynamic, typename S::Scalar>;
  typename Rows::Vector instrument_noise;
  typename Rows::Matrix channel_noise;
  PaddedMatrix channels;  // for Method::mean only: the first K rows of ChannelSpan::T

  explicit AmplifierTables(const StateSizes& n)
      : Tables<S>(n.size),
        drift(this->gamma),
        coupling(drift),
        instrument_noise(Rows::Vector::Constant(n.instrument * drift.size(), 0.0)),
        channel_noise(Rows::Matrix::Constant(n.occupancies, n.filter * drift.size(), 0.0)),
        channels(padded_matrix(n.channel_states - n.occupancies, n.channel_states + n.filter + 1)) {}

  void set_zero() {
    Tables<S>::set_zero();
    drift.setZero();
    coupling.setZero();
    instrument_noise.setZero();
    channel_noise.setZero();
    channels.setZero();
  }

  // Copies tables of the same sizes, from or to the dynamic type.
  template <class Other>
  void assign(const AmplifierTables<Other>& x) {
    this->P = x.P;
    this->G = x.G;
    this->gamma = x.gamma;
    this->h = x.h;
    this->baseline = x.baseline;
    this->noise = x.noise;
    this->floor = x.floor;
    drift = x.drift;
    coupling = x.coupling;
    instrument_noise = x.instrument_noise;
    channel_noise = x.channel_noise;
    channels = x.channels;
  }
};

// Applies the chosen Rule to the occupancies. The instrument's states have no bounds, so they take the same
// fraction of their Kalman step as the covariance does: all of it, except with `trust` and `independent`.
template <class S>
class PartialRule {
  using Vector = typename S::Vector;
  using Scalar = typename S::Scalar;

 public:
  explicit PartialRule(const StateSizes& n)
      : K_(n.occupancies), mask_(S::vector(n.size)), rest_(mask_), work_{mask_, mask_, mask_, mask_, mask_} {
    mask_.head(K_).setOnes();
    rest_.segment(K_, n.instrument).setOnes();
  }

  MACROIR_INLINE void keep_occupancies(Vector& x) const { x = x.cwiseProduct(mask_); }

  MACROIR_INLINE Damping<Scalar> apply(const Move<S>& move, const Options& options, Vector& x) {
    const Damping<Scalar> damping = Rule::apply(occupancies(move), options, x);
    x += rest_.cwiseProduct(move.prior + damping.share * move.step);
    return damping;
  }

  MACROIR_INLINE void apply_rev(const Move<S>& move, const Options& options, const Damping<Scalar>& damping,
                                const Vector& x, const Vector& x_bar, Scalar share_bar, MoveBar<S> bar) {
    Vector &mu = work_[2], &rest_bar = work_[3], &prior_bar = work_[4];
    mu = x.cwiseProduct(mask_);
    rest_bar = x_bar.cwiseProduct(rest_);
    prior_bar.setZero();
    share_bar += dot(rest_bar, move.step);
    Rule::apply_rev(occupancies(move), options, damping, mu, x_bar, share_bar,
                    MoveBar<S>{prior_bar, bar.step});
    bar.prior += prior_bar.cwiseProduct(mask_) + rest_bar;
    bar.step = bar.step.cwiseProduct(mask_) + damping.share * rest_bar;
  }

 private:
  MACROIR_INLINE Move<S> occupancies(const Move<S>& move) {
    work_[0] = move.prior.cwiseProduct(mask_);
    work_[1] = move.step.cwiseProduct(mask_);
    return {K_, work_[0], work_[1], move.scratch};
  }

  int K_;
  Vector mask_, rest_;  // ones at the occupancies, and at the instrument's states
  Vector work_[5];
};

template <class S>
LaneProducts<S> lane_products(const StateSizes& n) {
  return {n.occupancies, n.size, n.instrument > n.filter};
}

// The first half of a step. It stands apart because the components of the variance need no second half.
template <class S>
MACROIR_INLINE void predict(const StateSizes& n, Belief<S>& belief, const AmplifierTables<S>& tables,
                            typename S::Scalar N, const Options& options, Forecast<S>& forecast,
                            Scratch<S>& scratch) {
  if constexpr (S::lanes)
    lane_products<S>(n).predict(belief, tables, N, options, forecast, scratch);
  else
    predict(belief, tables, N, options, forecast, scratch);
  forecast.mu += tables.drift;
  forecast.g += tables.coupling;
  // predict() leaves the occupancy m of the interval's start in one of these.
  const auto* m = options.unconditioned() ? scratch.b.data() : belief.mu.data();
  const Eigen::Index width = belief.D.cols();
  for (int a = 0; a < n.instrument; ++a) {
    auto row = belief.D.row(n.occupancies + a);
    row += S::Vector::Map(tables.instrument_noise.data() + a * width, width).transpose();
    if (a < n.filter && n.occupancies > 0)
      combine_rows<S, Write::add>(row.data(), m, tables.channel_noise.data() + a * width, n.occupancies,
                                  width, tables.channel_noise.cols());
  }
}

// That predict() adds only to the instrument's rows of D. This copies them to its columns. It also keeps D
// exactly symmetric among the filter's states: observations shrink only the symmetric part, so any other that
// round-off left would keep its size while the variances fall by many orders of magnitude.
template <class S>
MACROIR_INLINE void mirror_filter_rows(const StateSizes& n, Belief<S>& belief) {
  for (int a = n.occupancies, end = a + n.filter; a < end; ++a)
    for (int j = 0; j < a; ++j) belief.D(j, a) = belief.D(a, j);
}

// Samples far above the cut-off are so predictable that round-off in the first few updates can leave v
// negative. Raising it to the floor would then make the covariance diverge. The update with the negative v
// itself is still exact algebra, and removes the error. Only the logarithm needs |v|. The interval counts as
// floored, so that the user is warned.
template <class S>
MACROIR_INLINE void allow_negative_variance(const Tables<S>& tables, typename S::Scalar N,
                                            Forecast<S>& forecast, Tally& tally) {
  using Scalar = typename S::Scalar;
  const Scalar variance = tables.noise + N * forecast.unit_variance;
  if (const auto negative = variance < -tables.floor; EIGEN_PREDICT_FALSE(any(negative))) {
    forecast.variance = select(negative, -variance, forecast.variance);
    forecast.precision = select(negative, Scalar(1.0) / variance, forecast.precision);
    ++tally.floored;
  }
}

// What the loop of filter/filter.hpp needs.
template <class S>
class AmplifierStep {
 public:
  using Shape = S;
  using Tables = AmplifierTables<S>;
  using Scalar = typename S::Scalar;
  static constexpr bool plain = false;

  explicit AmplifierStep(const Problem& problem)
      : n_(problem, S::fixed ? int(S::Matrix::RowsAtCompileTime) : problem.state_size()),
        options_(problem.options),
        rule_(n_),
        extras_(n_.occupancies, options_),
        multiplicity_(S::vector(n_.size)),
        rows_bar_(blank_tables().instrument_noise) {
    // An adjoint D holds twice the derivative. An entry in an occupancy's column stands for its mirror image
    // too.
    multiplicity_.head(n_.occupancies).setOnes();
    multiplicity_.segment(n_.occupancies, n_.instrument).setConstant(0.5);
  }

  Belief<S> blank() const { return Belief<S>(n_.size); }
  Tables blank_tables() const { return Tables(n_); }

  MACROIR_INLINE void step(Belief<S>& belief, const Tables& tables, Scalar y, Scalar N,
                           const Options& options, Forecast<S>& forecast, Update<S>& update,
                           Scratch<S>& scratch, typename Extras<S>::Record* record, Tally& tally) {
    predict(n_, belief, tables, N, options, forecast, scratch);
    allow_negative_variance<S>(tables, N, forecast, tally);
    extras_.condition(rule_, belief, forecast, tables, y, N, options, update, scratch, record, tally);
    if constexpr (!S::lanes) mirror_filter_rows(n_, belief);
  }

  // On entry `bar` is the adjoint of `after`, and on return it is that of step.belief.
  MACROIR_INLINE void step_rev(const Step<S>& step, const Belief<S>& after, const Tables& tables,
                               const Transposes<S>& transposes, Scalar y, Scalar N, const Options& options,
                               Belief<S>& bar, Forecast<S>& forecast_bar, Tables& tables_bar, Scalar& N_bar,
                               Scratch<S>& scratch) {
    extras_.repair_rev(step.extras, bar);
    condition_rev(rule_, step.forecast, y, N, options, step.update, after, bar, forecast_bar, N_bar, scratch);
    tables_bar.drift += forecast_bar.mu;
    tables_bar.coupling += forecast_bar.g;
    const Eigen::Index width = bar.D.cols();
    for (int a = 0; a < n_.instrument; ++a) {
      auto row_bar = S::Vector::Map(rows_bar_.data() + a * width, width);
      row_bar = bar.D.row(n_.occupancies + a).transpose().cwiseProduct(multiplicity_);
      S::Vector::Map(tables_bar.instrument_noise.data() + a * width, width) += row_bar;
    }
    if constexpr (S::lanes)
      lane_products<S>(n_).predict_rev(step.belief, tables, transposes, N, options, step.forecast,
                                       forecast_bar, bar, tables_bar, N_bar, scratch);
    else
      predict_rev<S>(step.belief, tables, transposes, N, options, step.forecast, forecast_bar, bar,
                     tables_bar, N_bar, scratch);
    if (n_.filter > 0)
      combine_rows_rev(step.belief.m(options).data(), tables.channel_noise, rows_bar_.data(),
                       bar.m(options).data(), tables_bar.channel_noise, n_.occupancies);
  }

  void restore_invariants(Belief<S>& belief) const {
    macroir::restore_invariants(belief, n_.occupancies, options_, Leading{n_.occupancies});
  }
  void restore_invariants_rev(const Belief<S>& belief, Belief<S>& bar) const {
    macroir::restore_invariants_rev(belief, n_.occupancies, options_, bar, Leading{n_.occupancies});
  }

  // As in PlainStep. Under Method::mean the state vector comes after the K occupancies.
  template <class Matrix, class T, class Link>
  void for_each_link(Matrix& A, T& tables, const Link& link) const {
    const int K = n_.channel_states, first = K - n_.occupancies, n = K + n_.instrument;
    for (int i = first; i < n; ++i) {
      for (int j = first; j < n; ++j) link(A(i, j), tables.P(i - first, j - first), false);
      link(A(i, n), tables.gamma[i - first], true);
    }
    for (int i = 0; i < K; ++i) {
      for (int j = K; j < K + n_.filter; ++j) link(A(i, j), tables.drift[j - first], false);
      link(A(i, n), tables.baseline, false);
      for (int j = 0; first && j < K + n_.filter; ++j) link(A(i, j), tables.channels(i, j), false);
      if (first) link(A(i, n), tables.channels(i, K + n_.filter), true);
    }
  }

 protected:
  StateSizes n_;
  Options options_;
  PartialRule<S> rule_;

 private:
  Extras<S> extras_;
  typename S::Vector multiplicity_;
  typename Tables::Rows::Vector rows_bar_;
};

}  // namespace macroir
