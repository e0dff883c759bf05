// The tables of one step of the switching filter, and the belief at the start of a sweep.
//
// The instrument's state z has the low-pass filter's states in reverse, so that a sample is z₀, and then one
// for each coloured noise. Without a filter, z₀ is the average of the input over the interval.
#pragma once

#include <numeric>

#include "macroir/hmm/spans.hpp"
#include "macroir/observation/noise_spans.hpp"

namespace macroir::hmm {

// Over a span, z becomes Fz + d + what the channels add + noise of covariance W. In an adjoint, the entries
// of F, d and W are the sums of their lanes.
struct Table {
  std::vector<Lanes> rows;   // for each patch state at the start: P, G and H by end level, and P by end state
  std::vector<Lanes> F;      // (n, n)
  std::vector<Lanes> added;  // laid out as moments: the variance added to the sample, then d and W
};

class Tables {
 public:
  static constexpr int instant = -1;  // stands for an interval of no length

  Tables(const HmmProblem& problem, Kinetics& kinetics, int channels)
      : problem_(problem),
        kinetics_(kinetics),
        lowpass_(problem.layout),
        p_(std::max(1, lowpass_.states)),
        n_(p_ + problem.scheme.noise_terms()),
        patch_(problem.classes, channels, n_),
        spans_(kinetics, p_),
        noise_(kinetics, lowpass_, Noise::all),
        unit_white_(unit_white_covariance(lowpass_)),
        steady_(n_),
        every_state_(problem.classes.size()) {
    std::iota(every_state_.begin(), every_state_.end(), 0);
    for (int a = 0; a < p_; ++a) steady_[a] = lowpass_.states ? lowpass_.steady[place(a)] : 1;
  }

  const Patch& patch() const { return patch_; }
  int size() const { return n_; }
  int filter_states() const { return p_; }
  const std::vector<double>& steady() const { return steady_; }  // z under a constant input of one
  std::size_t bytes() const { return kept_.size() * 2 * table_bytes(); }

  // Call this when the parameters change.
  void forget() { kept_.clear(); }

  // The references are valid until the next call of either function.
  const Table& table(int interval, Interrupt& interrupt) { return find(interval, interrupt).table; }
  Table& adjoint(int interval, Interrupt& interrupt) {
    Table& bar = find(interval, interrupt).bar;
    if (bar.rows.empty()) bar = blank();
    return bar;
  }

  // Passes the adjoints of all the tables on to the kinetics.
  void finish_rev(Interrupt& interrupt) {
    for (auto& [interval, kept] : kept_) {
      if (kept.bar.rows.empty()) continue;
      build(interval, kept.bar, true, interrupt);
      kept.bar = {};
    }
  }

  // Fills a row of zeros with the belief as if each channel had always been in the state that it starts in,
  // and z less `centre` times steady(). occupancy: (K)
  void start(const double* occupancy, int level, double centre, Lanes* row, Interrupt& interrupt) {
    kinetics_.set_level(level);
    noise_.set_level(0);
    NoiseSpan stationary = noise_.blank();
    noise_.piece({0, 0, HUGE_VAL, false}, stationary, interrupt);
    for (int l = 0; l < patch_.levels(); ++l) {
      const auto add = [&](int entry, double x) { patch_.set(row, l, entry, patch_.get(row, l, entry) + x); };
      patch_.set(row, l, 0, 1);
      for (int a = 0; a < n_; ++a) add(1 + a, -centre * steady_[a]);
      for_each_start_link(
          l, stationary, [&](int entry, int reg, double w) { add(entry, w * kinetics_[reg]); },
          [&](int entry, double& W) { add(entry, W); });
      for (int k = 0; k < int(patch_.members[l].size()); ++k)
        add(moments_size(n_) + k, multinomial(patch_.members[l][k], occupancy));
    }
  }

  // occupancy_bar: (K), which must hold zeros.
  void start_rev(const double* occupancy, int level, const Lanes* bar, double* occupancy_bar,
                 Interrupt& interrupt) {
    kinetics_.set_level(level);
    NoiseSpan seed = noise_.blank();
    for (int l = 0; l < patch_.levels(); ++l) {
      for_each_start_link(
          l, seed, [&](int entry, int reg, double w) { kinetics_.bar(reg) += w * patch_.get(bar, l, entry); },
          [&](int entry, double& W_bar) { W_bar += patch_.get(bar, l, entry); });
      for (int k = 0; k < int(patch_.members[l].size()); ++k) {
        const int state = patch_.members[l][k];
        const double share = patch_.get(bar, l, moments_size(n_) + k) * multinomial(state, occupancy);
        for (int i = 0; share != 0 && i < patch_.states.kinds; ++i)
          if (const int count = patch_.states.ways[patch_.channels][state][i])
            occupancy_bar[i] += share * count / occupancy[i];
      }
    }
    kinetics_.set_level_rev();
    noise_rev(HUGE_VAL, seed, interrupt);
  }

 private:
  struct Kept {
    Table table, bar;
  };
  static constexpr std::size_t most_bytes = std::size_t(16) << 20;

  std::size_t table_bytes() const { return std::size_t(patch_.size()) * patch_.width() * sizeof(Lanes); }

  Table blank() const {
    const auto zeros = [](int size) { return std::vector<Lanes>(size, Lanes(0)); };
    return {zeros(patch_.size() * patch_.width()), zeros(n_ * n_), zeros(moments_size(n_))};
  }

  Kept& find(int interval, Interrupt& interrupt) {
    if (const auto found = kept_.find(interval); found != kept_.end()) return found->second;
    if (kept_.size() >= 4 && bytes() > most_bytes) {
      finish_rev(interrupt);
      forget();
    }
    Table table = blank();
    build(interval, table, false, interrupt);
    return kept_[interval] = {std::move(table), {}};
  }

  // Where a state of z is in LowPass and in a NoiseSpan.
  int place(int a) const { return lowpass_.states ? (a < p_ ? p_ - 1 - a : a) : (a + n_ - 1) % n_; }

  double multinomial(int state, const double* occupancy) const {
    double probability = 1;
    int placed = 0;
    for (int i = 0; i < patch_.states.kinds; ++i)
      for (int c = 1; c <= patch_.states.ways[patch_.channels][state][i]; ++c)
        probability *= occupancy[i] * ++placed / c;
    return probability;
  }

  // A level's z and S at the start are linear in some registers and in the noises' stationary covariance.
  template <class Register, class Covariance>
  void for_each_start_link(int level, NoiseSpan& stationary, const Register& of_register,
                           const Covariance& of_noise) const {
    const Scheme& scheme = problem_.scheme;
    const std::vector<int>& counts = patch_.states.ways[patch_.channels][patch_.members[level][0]];
    for (int a = lowpass_.states ? 0 : 1; a < n_; ++a) {
      of_register(1 + a, scheme.baseline, steady_[a]);
      for (int i = 0; i < scheme.states(); ++i)
        of_register(1 + a, scheme.currents[i], counts[i] * steady_[a]);
      for (int b = a; b < n_; ++b) {
        const int entry = 1 + n_ + packed(n_, a, b);
        of_noise(entry, stationary.W(place(a), place(b)));
        for (int i = 0; b < lowpass_.states && i < scheme.states(); ++i)
          of_register(entry, scheme.open_noise[i], counts[i] * unit_white_(place(a), place(b)));
      }
    }
  }

  void noise_rev(double duration, const NoiseSpan& seed, Interrupt& interrupt) {
    noise_.set_level(0);
    noise_.piece_rev({0, 0, duration, false}, seed, interrupt);
    noise_.set_level_rev(interrupt);
  }

  // Fills a blank table or, in reverse, passes its adjoint on. A table is linear in the spans and in some
  // registers, so one list of links serves both.
  void build(int interval, Table& table, bool reverse, Interrupt& interrupt) {
    const Layout& layout = problem_.layout;
    const Scheme& scheme = problem_.scheme;
    const auto first = interval == instant ? 0 : layout.first_piece[interval];
    const auto end = interval == instant ? 0 : layout.first_piece[interval + 1];
    const double duration =
        std::accumulate(layout.piece_duration.begin() + first, layout.piece_duration.begin() + end, 0.0);
    const double average = duration > 0 ? 1 / duration : 0;  // turns an integral into that
    const auto link = [&](Lanes& entry, double& source, double weight) {
      if (reverse) source += weight * entry.sum();
      if (!reverse) entry += weight * source;
    };
    const auto link_register = [&](Lanes& entry, int reg, double weight) {
      double value = kinetics_[reg];
      link(entry, reverse ? kinetics_.bar(reg) : value, weight);
    };

    Path path{Matrix::Zero(p_, p_), lowpass_.states ? lowpass_.gain : average, lowpass_.norm};
    for (int a = 0; a < lowpass_.states; ++a)
      for (int b = 0; b < p_; ++b) path.A(a, b) = lowpass_.A(place(a), place(b));
    spans_.reset(reverse, interrupt);
    Span* channel = &spans_.instant();
    const auto steady = Eigen::VectorXd::Map(steady_.data(), p_);
    Matrix later = Matrix::Identity(p_, p_), F;  // `later` is F of the pieces after this one
    for (auto piece = end; piece-- > first;) {
      const double t = layout.piece_duration[piece];
      Span& span = spans_.piece(path, layout.piece_level[piece], t, F);
      channel = piece + 1 == end ? &span : &spans_.join(span, *channel, later);
      const Matrix from_now = later.lazyProduct(F);
      const Eigen::VectorXd share = (later - from_now).lazyProduct(steady);
      for (int a = 0; a < p_; ++a)
        link_register(table.added[1 + a], scheme.baseline, lowpass_.states ? share[a] : t * average);
      if (reverse) kinetics_.set_level_rev();
      later = from_now;
    }
    link_channels(*channel, table, reverse);
    if (reverse) spans_.reverse();
    spans_.reset(false, interrupt);

    link_register(table.added[0], scheme.constant_noise, 1);
    if (scheme.sample_noise >= 0) link_register(table.added[0], scheme.sample_noise, 1);
    NoiseSpan noise = noise_.blank();
    noise_.set_level(0);
    if (!reverse) noise_.piece({0, 0, duration, false}, noise, interrupt);
    const auto scale = [&](int a) { return a == 0 && !lowpass_.states ? average : 1; };
    for (int a = 0; a < n_; ++a) {
      for (int b = lowpass_.states ? 0 : 1; b < n_; ++b) {
        if (a == b && !reverse) table.F[a * n_ + b] = 1;
        link(table.F[a * n_ + b], noise.E(place(b), place(a)), scale(a));
      }
      for (int b = a; b < n_; ++b)
        link(table.added[1 + n_ + packed(n_, a, b)], noise.W(place(a), place(b)), scale(a) * scale(b));
    }
    if (reverse) noise_rev(duration, noise, interrupt);
  }

  void link_channels(Span& channel, Table& table, bool reverse) {
    Span& by_level =
        spans_.of_patch(channel, patch_.states, patch_.classes, problem_.classes, moments_size(p_));
    Span& by_state = spans_.of_patch(channel, patch_.states, patch_.states, every_state_, 1);
    for (int i = 0; i < patch_.size(); ++i) {
      Lanes* const row = &table.rows[std::size_t(i) * patch_.width()];
      for (int l = 0; l < patch_.levels(); ++l) {
        const auto link = [&](int entry, Span& span, int moment, int end) {
          // TwoLevels in hmm/arrangement.hpp puts half of an adjoint two lanes further on.
          const double half = patch_.levels() == 2 && Lanes::size > 2 ? patch_.get(row, l + 2, entry) : 0;
          if (reverse) span.bar(moment, span.entry(i, end)) = patch_.get(row, l, entry) + half;
          if (!reverse) patch_.set(row, l, entry, span.value(moment, span.entry(i, end)));
        };
        for (int c = 0; c <= p_; ++c) link(c, by_level, c, l);
        for (int a = 0; a < p_; ++a)
          for (int b = a; b < p_; ++b) link(1 + n_ + packed(n_, a, b), by_level, spans_.H(a, b), l);
        for (int k = 0; k < int(patch_.members[l].size()); ++k)
          link(moments_size(n_) + k, by_state, 0, patch_.members[l][k]);
      }
    }
  }

  const HmmProblem& problem_;
  Kinetics& kinetics_;
  LowPass lowpass_;
  int p_, n_;
  Patch patch_;
  Spans spans_;
  NoiseSpans noise_;
  PaddedMatrix unit_white_;
  std::vector<double> steady_;
  std::vector<int> every_state_;
  std::map<int, Kept> kept_;  // ordered, so that adjoints are always added in one order
};

}  // namespace macroir::hmm
