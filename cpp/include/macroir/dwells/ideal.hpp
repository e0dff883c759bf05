// The log-likelihood of dwells when no event is missed. A sweep of lengths t₁ … t_last scores
//
//   ln( αᵀ exp(U₁t₁) B₁ exp(U₂t₂) B₂ … exp(U_last t_last) β )
//
// where Uₖ is the block of Q for the states of dwell k. If dwells k and k + 1 share states, Bₖ is the
// identity on those. Otherwise the channel jumped, and Bₖ is the block of the later dwell's Q from one to the
// other.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "macroir/dwells/evaluator.hpp"
#include "macroir/dwells/sojourn.hpp"
#include "macroir/dwells/support.hpp"
#include "macroir/kinetics/initial.hpp"

namespace macroir::dwells {

class Ideal final : public DwellEvaluator {
 public:
  Ideal(const DwellProblem& problem, const IdealDwells& data)
      : DwellEvaluator(problem),
        data_(data),
        levels_(problem.levels),
        K_(problem.scheme.states()),
        width_(padded_width(K_)),
        start_scheme_(start_scheme(problem.scheme, data.starts_with_jump)),
        initial_(start_scheme_),
        support_(data, rates_, K_),
        longest_(*std::max_element(data.duration.begin(), data.duration.end())) {
    std::int64_t first = 0;
    for (const std::int64_t end : data.sweep_end) {
      first_kinds_.push_back(data.kind[first]);
      last_kinds_.push_back(data.kind[end - 1]);
      longest_sweep_ = std::max(longest_sweep_, end - first);
      first = end;
    }
    for (std::vector<int>* kinds : {&first_kinds_, &last_kinds_}) {
      std::sort(kinds->begin(), kinds->end());
      kinds->erase(std::unique(kinds->begin(), kinds->end()), kinds->end());
    }
  }

  std::size_t bytes() const override {
    return tape_.bytes() + rates_.bytes() + (alpha_.capacity() + scales_.capacity()) * sizeof(double) +
           (support_.subset_of.size() + support_.link_of.size()) * sizeof(int);
  }

 private:
  // A sweep that starts with a jump starts at equilibrium, whatever initial occupancy the scheme gives.
  static Scheme start_scheme(Scheme scheme, bool at_equilibrium) {
    if (at_equilibrium) scheme.occupancy.clear();
    return scheme;
  }

  void add_dwells(DwellSum& sum, bool gradient, Interrupt& interrupt) override {
    rates_.require_moderate(longest_);
    initial_.forget();
    for (std::vector<double>* vectors : {&starts_, &ends_, &starts_bar_, &ends_bar_})
      vectors->assign(data_.kind_states.size(), 0.0);
    for (const int kind : first_kinds_) set_start(kind);
    for (const int kind : last_kinds_) set_end(kind);
    update_support();
    tape_.reset(gradient, interrupt);
    tabulate();

    // The reverse pass needs the forward vector before each dwell. A value needs only the latest.
    alpha_.assign(std::size_t(gradient ? longest_sweep_ : 1) * width_, 0.0);
    scales_.resize(gradient ? longest_sweep_ : 0);
    for (std::vector<double>* vector : {&crossed_, &crossed_bar_, &beta_}) vector->assign(width_, 0.0);
    steps_.resize(K_);
    std::int64_t first = 0;
    for (const std::int64_t end : data_.sweep_end) {
      add_sweep(sum, first, end, gradient, interrupt);
      if (gradient) add_sweep_rev(first, end, interrupt);
      first = end;
    }
    if (!gradient) return;
    tape_.reverse();
    tabulate_rev();
    for (const int kind : last_kinds_) set_end_rev(kind);
    for (const int kind : first_kinds_) set_start_rev(kind);
  }

  // A gap allows every state, so no jump leads into it or out of it.
  bool is_gap(int kind) const {
    for (int i = 0; i < K_; ++i)
      if (!support_.allows(kind, i)) return false;
    return true;
  }

  // Calls f(i, j) for every pair of a state i that the kind allows and a state j that it does not.
  template <class F>
  void for_inside_and_outside(int kind, const F& f) const {
    for (int i = 0; i < K_; ++i)
      for (int j = 0; j < K_; ++j)
        if (support_.allows(kind, i) && !support_.allows(kind, j)) f(i, j);
  }

  // The first α: the initial occupancy of the class, or the equilibrium flux into it, normalised.
  void set_start(int kind) {
    const int level = data_.kind_level[kind];
    const Eigen::VectorXd& occupancy = initial_.occupancy(kinetics_, level);
    double* start = &starts_[at(kind)];
    if (!data_.starts_with_jump || is_gap(kind)) {
      for (int i = 0; i < K_; ++i) start[i] = support_.allows(kind, i) ? occupancy[i] : 0;
      return;
    }
    const double total = total_flux(kind, occupancy);
    for_inside_and_outside(kind,
                           [&](int i, int j) { start[i] += occupancy[j] * rates_(level, j, i) / total; });
  }

  void set_start_rev(int kind) {
    const int level = data_.kind_level[kind];
    const Eigen::VectorXd& occupancy = initial_.occupancy(kinetics_, level);
    const double *start = &starts_[at(kind)], *bar = &starts_bar_[at(kind)];
    occupancy_bar_.assign(K_, 0.0);
    if (!data_.starts_with_jump || is_gap(kind)) {
      std::copy_n(bar, K_, occupancy_bar_.begin());
    } else {
      const double total = total_flux(kind, occupancy),
                   mean = std::inner_product(start, start + K_, bar, 0.0);
      for_inside_and_outside(kind, [&](int i, int j) {
        const double flux_bar = (bar[i] - mean) / total;
        occupancy_bar_[j] += flux_bar * rates_(level, j, i);
        rates_.bar(level, j, i) += flux_bar * occupancy[j];
      });
    }
    initial_.occupancy_rev(kinetics_, occupancy_bar_.data());
  }

  double total_flux(int kind, const Eigen::VectorXd& occupancy) const {
    double total = 0;
    for_inside_and_outside(
        kind, [&](int i, int j) { total += occupancy[j] * rates_(data_.kind_level[kind], j, i); });
    return std::max(total, 1e-300);
  }

  // The last β: ones, or the rates of leaving the class.
  void set_end(int kind) {
    double* end = &ends_[at(kind)];
    if (!data_.ends_with_jump || is_gap(kind))
      std::fill_n(end, K_, 1.0);
    else
      for_inside_and_outside(kind, [&](int i, int j) { end[i] += rates_(data_.kind_level[kind], i, j); });
  }

  void set_end_rev(int kind) {
    if (data_.ends_with_jump)
      for_inside_and_outside(
          kind, [&](int i, int j) { rates_.bar(data_.kind_level[kind], i, j) += ends_bar_[at(kind) + i]; });
  }

  // The support depends only on which numbers are zero, so it is usually that of the last call.
  void update_support() {
    pattern_.clear();
    for (int level = 0; level < levels_; ++level)
      for (const Transition& t : start_scheme_.transitions)
        pattern_.push_back(rates_(level, t.from, t.to) > 0);
    for (const double x : starts_) pattern_.push_back(x > 0);
    if (pattern_ == known_pattern_) return;
    known_pattern_.clear();
    support_.find(starts_, ends_);
    blocks_.assign(support_.subsets.size(), {});
    for (std::size_t n = 0; n < data_.duration.size(); ++n) {
      Block& block = blocks_[support_.subset_of[n]];
      ++block.dwells;
      block.longest = std::max(block.longest, data_.duration[n]);
    }
    links_.resize(support_.links.size());
    known_pattern_ = pattern_;
  }

  // Sets the matrices U, with their tables, and the matrices B.
  void tabulate() {
    for (std::size_t b = 0; b < blocks_.size(); ++b) {
      Block& block = blocks_[b];
      if (!block.dwells) continue;
      const auto& [kind, states] = support_.subsets[b];
      block.U = tape_.padded_zeros(int(states.size()), int(states.size()));
      rates_.select(block.U, data_.kind_level[kind], states, states);
      block.sojourn.tabulate(tape_, block.U, block.dwells, block.longest);
    }
    for (std::size_t l = 0; l < links_.size(); ++l) {
      const auto &from = support_.subsets[support_.links[l].first],
                 &to = support_.subsets[support_.links[l].second];
      const View B = links_[l] = tape_.padded_zeros(int(from.states.size()), int(to.states.size()));
      if (!support_.overlap(from.kind, to.kind))
        rates_.select(B, data_.kind_level[to.kind], from.states, to.states);
      else
        for (int i = 0; i < B.rows; ++i)
          for (int j = 0; j < B.cols; ++j) B(i, j) = from.states[i] == to.states[j];
    }
  }

  void tabulate_rev() {
    for (std::size_t b = 0; b < blocks_.size(); ++b) {
      const auto& [kind, states] = support_.subsets[b];
      if (blocks_[b].dwells) rates_.select_rev(blocks_[b].U, data_.kind_level[kind], states, states);
    }
    for (std::size_t l = 0; l < links_.size(); ++l) {
      const auto &from = support_.subsets[support_.links[l].first],
                 &to = support_.subsets[support_.links[l].second];
      if (!support_.overlap(from.kind, to.kind))
        rates_.select_rev(links_[l], data_.kind_level[to.kind], from.states, to.states);
    }
  }

  // Each vector has an entry only for the states of its dwell's support.
  const std::vector<int>& states_of(std::int64_t dwell) const {
    return support_.subsets[support_.subset_of[dwell]].states;
  }

  void add_sweep(DwellSum& sum, std::int64_t first, std::int64_t end, bool keep, Interrupt& interrupt) {
    double* alpha = alpha_.data();
    std::fill_n(alpha, width_, 0.0);
    const std::vector<int>& entries = states_of(first);
    for (std::size_t i = 0; i < entries.size(); ++i) alpha[i] = starts_[at(data_.kind[first]) + entries[i]];
    start_scale_ = normalise(alpha, int(entries.size()));
    sum.add(first, start_scale_, 0);
    for (std::int64_t n = first; n < end; ++n) {
      const double log_scale =
          blocks_[support_.subset_of[n]].sojourn.cross(crossed_.data(), alpha, data_.duration[n], steps_);
      double scale = 0;
      if (n + 1 < end) {
        const View& B = links_[support_.link_of[n]];
        if (keep) alpha += width_;
        row_times(alpha, crossed_.data(), B);
        scale = normalise(alpha, B.cols);
      } else {
        const std::vector<int>& exits = states_of(n);
        for (std::size_t i = 0; i < exits.size(); ++i)
          scale += crossed_[i] * ends_[at(data_.kind[n]) + exits[i]];
      }
      sum.add(n, scale, log_scale);
      if (keep) scales_[n - first] = scale;
      interrupt.tick(10.0 * K_ * K_ + 100);
    }
  }

  // The reverse of the latest add_sweep(). The scales only keep the numbers in range, so they are constants.
  void add_sweep_rev(std::int64_t first, std::int64_t end, Interrupt& interrupt) {
    for (std::int64_t n = end - 1; n >= first; --n) {
      const Sojourn& sojourn = blocks_[support_.subset_of[n]].sojourn;
      sojourn.cross(crossed_.data(), &alpha_[(n - first) * width_], data_.duration[n], steps_);
      const double factor = 1 / scales_[n - first];
      if (n + 1 < end) {
        row_times_rev(crossed_bar_.data(), crossed_.data(), links_[support_.link_of[n]], beta_.data(),
                      factor);
      } else {
        const std::vector<int>& exits = states_of(n);
        for (std::size_t i = 0; i < exits.size(); ++i) {
          crossed_bar_[i] = factor * ends_[at(data_.kind[n]) + exits[i]];
          ends_bar_[at(data_.kind[n]) + exits[i]] += factor * crossed_[i];
        }
      }
      sojourn.cross_rev(beta_.data(), crossed_bar_.data(), steps_);
      interrupt.tick(30.0 * K_ * K_ + 100);
    }
    const std::vector<int>& entries = states_of(first);
    for (std::size_t i = 0; i < entries.size(); ++i)
      starts_bar_[at(data_.kind[first]) + entries[i]] += beta_[i] / start_scale_;
  }

  std::size_t at(int kind) const { return std::size_t(kind) * K_; }

  // What the dwells with the same support share.
  struct Block {
    std::int64_t dwells = 0;
    double longest = 0;
    View U;
    Sojourn sojourn;
  };

  const IdealDwells& data_;
  int levels_, K_, width_;
  Scheme start_scheme_;
  Initial initial_;
  Support support_;
  double longest_;
  std::int64_t longest_sweep_ = 0;
  std::vector<int> first_kinds_, last_kinds_;

  std::vector<double> starts_, ends_, starts_bar_, ends_bar_;  // (kinds, states)
  std::vector<char> pattern_, known_pattern_;
  std::vector<Block> blocks_;
  std::vector<View> links_;
  SojournSteps steps_;
  double start_scale_ = 1;
  std::vector<double> alpha_, scales_, crossed_, crossed_bar_, beta_, occupancy_bar_;
};

}  // namespace macroir::dwells
