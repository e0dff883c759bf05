// The log-likelihood of groups of apparent dwells. A group of lengths t₁ … t_last scores
//
//   ln( aᵀ G_AF(t₁) G_FA(t₂) G_AF(t₃) … G_AF(t_last) b )
//
// where A is the open states and F the shut ones. dwells/apparent.hpp has the densities G.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "macroir/dwells/apparent.hpp"
#include "macroir/dwells/evaluator.hpp"

namespace macroir::dwells {

class MissedEvents final : public DwellEvaluator {
 public:
  MissedEvents(const DwellProblem& problem, const ApparentDwells& data)
      : DwellEvaluator(problem), data_(data), by_level_(problem.levels) {
    for (const bool open : {true, false})
      for (int state = 0; state < problem.scheme.states(); ++state)
        if (bool(data.open[state]) == open) order_.push_back(state);
    K_ = int(order_.size());
    open_states_ = int(std::count_if(data.open.begin(), data.open.end(), [](char open) { return open; }));
    width_ = padded_width(std::max(open_states_, K_ - open_states_));
    for (std::size_t g = 0; g < data.group_end.size(); ++g) {
      const Group group{g ? data.group_end[g - 1] : 0, data.group_end[g]};
      Level& level = by_level_[data.group_level[g]];
      level.groups.push_back(group);
      for (std::int64_t n = group.first; n < group.end; ++n) {
        double& longest = (n - group.first) % 2 ? level.longest_shut : level.longest_open;
        longest = std::max(longest, data.duration[n]);
      }
      longest_group_ = std::max(longest_group_, group.end - group.first);
    }
  }

  ApparentDensity density(const double* parameters, int level, bool open, const std::vector<double>& times,
                          Interrupt& interrupt) {
    set_parameters(parameters);
    const double longest = std::accumulate(times.begin(), times.end(), data_.resolution,
                                           [](double a, double b) { return std::max(a, b); });
    tape_.reset(false, interrupt);
    start_level(level, longest);
    ApparentClass& dwell_class = open ? open_ : shut_;
    dwell_class.tabulate(tape_, longest, data_.terms);
    const View& entry = open ? phi_open_ : phi_shut_;
    ApparentDensity out{{entry.value, entry.value + entry.cols}, {}, dwell_class.slowest()};
    for (const double t : times) {
      dwell_class.locate(places_[0], t);
      dwell_class.look_up(places_[0]);
      const double factor = t < data_.resolution ? 0 : std::exp(places_[0].log_scale);
      for (int i = 0; i < entry.cols; ++i)
        for (int j = 0; j < K_ - entry.cols; ++j) out.matrices.push_back(factor * dwell_class.entry(i, j));
      interrupt.tick(20.0 * K_ * K_);
    }
    return out;
  }

  std::size_t bytes() const override {
    return tape_.bytes() + rates_.bytes() + (alpha_.capacity() + scales_.capacity()) * sizeof(double) +
           data_.group_end.size() * sizeof(Group);
  }

 private:
  struct Group {
    std::int64_t first, end;
  };
  struct Level {
    std::vector<Group> groups;
    double longest_open = 0, longest_shut = 0;
  };

  void add_dwells(DwellSum& sum, bool gradient, Interrupt& interrupt) override {
    // The reverse pass needs the forward vector before each dwell. A value needs only the last two.
    alpha_.assign(std::size_t(gradient ? longest_group_ + 1 : 2) * width_, 0.0);
    scales_.resize(gradient ? longest_group_ : 0);
    beta_.assign(2 * width_, 0.0);
    for (int index = 0; index < int(by_level_.size()); ++index) {
      const Level& level = by_level_[index];
      if (level.groups.empty()) continue;
      tape_.reset(gradient, interrupt);
      start_level(index, std::max({level.longest_open, level.longest_shut, data_.chs_time}));
      open_.tabulate(tape_, level.longest_open, data_.terms);
      shut_.tabulate(tape_, level.longest_shut, data_.terms, data_.chs_time);
      set_vectors();
      for (const Group& group : level.groups) {
        add_group(sum, group, gradient, interrupt);
        if (gradient) add_group_rev(group, interrupt);
      }
      if (!gradient) continue;
      tape_.reverse();
      rates_.select_rev(Q_, index, order_, order_);
    }
  }

  // Sets the equilibrium vectors, with which apparent openings and shuttings begin:
  //
  //   φ_Aᵀ = φ_Aᵀ T_AF T_FA        φ_Aᵀ1 = 1        φ_Fᵀ = φ_Aᵀ T_AF
  void start_level(int level, double longest) {
    rates_.require_moderate(longest);
    Q_ = tape_.zeros(K_, K_);
    rates_.select(Q_, level, order_, order_);
    require_recurrent(level);
    try {
      open_.start(tape_, Q_, open_states_, true, data_.resolution);
      shut_.start(tape_, Q_, open_states_, false, data_.resolution);
    } catch (Failure& failure) {
      failure.level = level;
      throw;
    }
    // The two conditions on φ_A are the one equation φ_Aᵀ (I − T_AF T_FA + 11ᵀ) = 1ᵀ.
    const View A = tape_.product(open_.transitions(), shut_.transitions(), -1);
    Tape::add_identity(A);
    for (int i = 0; i < A.rows * A.cols; ++i) A.value[i] += 1;
    phi_open_ = tape_.solve(tape_.transposed(A), ones(open_states_)).reshaped(1);
    phi_shut_ = tape_.product(phi_open_, open_.transitions());
  }

  // The channel must keep opening and shutting, and must have one equilibrium.
  void require_recurrent(int level) {
    reaches_.resize(std::size_t(K_) * K_);
    const auto reaches = [&](int i, int j) -> char& { return reaches_[std::size_t(i) * K_ + j]; };
    for (int i = 0; i < K_; ++i)
      for (int j = 0; j < K_; ++j) reaches(i, j) = i == j || Q_(i, j) > 0;
    for (int k = 0; k < K_; ++k)
      for (int i = 0; i < K_; ++i)
        for (int j = 0; reaches(i, k) && j < K_; ++j) reaches(i, j) |= reaches(k, j);
    int first_recurrent = -1;
    for (int i = 0; i < K_; ++i) {
      bool recurrent = true, changes_class = false;
      for (int j = 0; j < K_; ++j) {
        if (!reaches(i, j)) continue;
        recurrent = recurrent && reaches(j, i);
        changes_class = changes_class || (i < open_states_) != (j < open_states_);
      }
      if (!recurrent) continue;
      if (!changes_class) throw Failure(Cause::absorbing, 0, level, order_[i]);
      if (first_recurrent < 0) first_recurrent = i;
      if (!reaches(first_recurrent, i))
        throw Failure(Cause::equilibrium, 0, level, order_[first_recurrent], order_[i]);
    }
  }

  // Sets a, its sum, and b. The equilibrium vectors are a = φ_A and b = 1. Those of Colquhoun, Hawkes and
  // Srodzinski (1996) use that the channel was shut for over the critical time t_c on each side of the group:
  //
  //   C = ∫_{t_c}^∞ G_FA dt        aᵀ = φ_Fᵀ C / φ_Fᵀ C 1        b = C 1
  void set_vectors() {
    a_ = phi_open_;
    b_ = ones(K_ - open_states_);
    log_b_scale_ = 0;
    if (data_.chs_time > 0) {
      const View C = shut_.survival(tape_);
      a_ = tape_.product(phi_shut_, C);
      b_ = tape_.product(C, ones(open_states_));
      log_b_scale_ = shut_.slowest() * (data_.chs_time - data_.resolution);
    }
    a_total_ = tape_.product(a_, ones(open_states_));
  }

  View ones(int size) {
    const View column = tape_.zeros(size, 1);
    std::fill_n(column.value, size, 1.0);
    return column;
  }

  // Finds the places of a group's dwells, for the batch that holds dwell k. Each takes a long chain of
  // operations, and in a loop of their own the processor overlaps them.
  void locate_batch(const Group& group, std::int64_t k) {
    const std::int64_t first = group.first + k / batch * batch,
                       count = std::min<std::int64_t>(batch, group.end - first);
    for (std::int64_t i = 0; i < count; ++i)
      (i % 2 ? shut_ : open_).locate(places_[i], data_.duration[first + i]);
  }

  void add_group(DwellSum& sum, const Group& group, bool keep, Interrupt& interrupt) {
    double* alpha = alpha_.data();
    for (int i = 0; i < open_states_; ++i) alpha[i] = a_(0, i) / a_total_(0, 0);
    double log_scale = 0;
    for (std::int64_t k = 0; k < group.end - group.first; ++k) {
      ApparentClass& dwell_class = k % 2 ? shut_ : open_;
      const int size = k % 2 ? open_states_ : K_ - open_states_;
      double* next = &alpha_[(keep ? k + 1 : (k + 1) % 2) * width_];
      if (k % batch == 0) locate_batch(group, k);
      dwell_class.look_up(places_[k % batch]);
      log_scale += places_[k % batch].log_scale;
      dwell_class.cross(next, alpha);
      // A logarithm costs as much as a dwell, so α is rescaled only when it has grown or shrunk a long way.
      double scale = std::accumulate(next, next + size, 0.0);
      if (scale > 1e-30 && scale < 1e60 && !sum.by_dwell()) {
        scale = 1;
      } else {
        sum.add(group.first + k, normalise(next, size), log_scale);
        log_scale = 0;
      }
      if (keep) scales_[k] = scale;
      alpha = next;
      interrupt.tick(4.0 * K_ * K_ + 100);
    }
    overlap_ = std::inner_product(b_.value, b_.value + b_.rows, alpha, 0.0);
    sum.add(group.end - 1, overlap_, log_scale + log_b_scale_);
  }

  // The reverse of the latest add_group(). The scales only keep the numbers in range, so they are constants.
  void add_group_rev(const Group& group, Interrupt& interrupt) {
    const std::int64_t size = group.end - group.first;
    double *beta = beta_.data(), *earlier = beta + width_;
    for (int j = 0; j < b_.rows; ++j) {
      beta[j] = b_.value[j] / overlap_;
      b_.bar[j] += alpha_[size * width_ + j] / overlap_;
    }
    for (std::int64_t k = size - 1; k >= 0; --k) {
      ApparentClass& dwell_class = k % 2 ? shut_ : open_;
      // The places of the group's last batch are still those of the forward pass.
      if (k % batch == batch - 1) locate_batch(group, k);
      dwell_class.look_up(places_[k % batch]);
      dwell_class.cross_rev(earlier, places_[k % batch], &alpha_[k * width_], beta, 1 / scales_[k]);
      std::swap(beta, earlier);
      interrupt.tick(8.0 * K_ * K_ + 100);
    }
    for (int i = 0; i < open_states_; ++i) a_.bar[i] += beta[i] / a_total_(0, 0);
    a_total_.bar[0] -= 1 / a_total_(0, 0);
  }

  const ApparentDwells& data_;
  std::vector<Level> by_level_;
  std::vector<int> order_;  // the states, with the open ones first
  int K_ = 0, open_states_ = 0, width_ = 0;
  std::int64_t longest_group_ = 0;

  static constexpr int batch = 32;  // even, so that each batch starts with an opening
  ApparentClass open_, shut_;
  std::array<ApparentClass::Place, batch> places_;
  View Q_, phi_open_, phi_shut_, a_, a_total_, b_;
  double log_b_scale_ = 0, overlap_ = 1;
  std::vector<double> alpha_, scales_, beta_;
  std::vector<char> reaches_;
};

}  // namespace macroir::dwells
