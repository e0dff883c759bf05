// Chooses at each stimulus level between the eigenbasis and the series with squaring, and builds its tables.
#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <vector>

#include "macroir/observation/plain_average.hpp"
#include "macroir/tables/eigenbasis.hpp"

namespace macroir {

// The Spans of a Cache, for a plan with one window. Costs are counted in products of two K × K matrices.
class EigenSpans {
  using S = Shape<Dynamic>;

 public:
  using Span = BasisTables;

  EigenSpans(const Problem& problem, Kinetics& kinetics)
      : problem_(problem),
        kinetics_(kinetics),
        K_(problem.states()),
        plain_(kinetics, Moments::variance),
        level_(K_),
        uses_(problem.layout().levels),
        whole_(problem.plan.slots, false) {
    const Recipe& recipe = problem.plan.windows[0].channels;
    for (int slot : recipe.intervals) whole_[slot] = true;
    for (const Recipe::Piece& piece : recipe.pieces) uses_[piece.level].pieces.push_back(piece);
    count_stays();
    choose_candidates();
  }

  Span blank() const { return Span(K_); }
  Eigenbasis& basis(int level) { return *uses_[level].basis; }

  // Call these before a build, and before a reverse pass.
  void start(Purpose purpose) {
    purpose_ = purpose;
    for (Use& use : uses_) use.decided = false;
  }
  void zero_adjoints() {
    for (Use& use : uses_)
      if (use.diagonal) use.basis->zero_adjoints();
  }

  void finish_rev(Interrupt&) {}

  void set_level(int level) {
    use_ = &uses_[level];
    kinetics_.set_level(level);
    if (!std::exchange(use_->decided, true)) use_->diagonal = diagonalise();
    if (!use_->diagonal) plain_.set_level(level);
  }

  void set_level_rev(Interrupt& interrupt) {
    if (!use_->diagonal) return plain_.set_level_rev(interrupt);
    use_->basis->set_level_rev(level_);
    read_level_rev(kinetics_, level_);
    kinetics_.set_level_rev();
  }

  void piece(const Recipe::Piece& piece, Span& out, Interrupt& interrupt) {
    out.basis = use_->diagonal && stays(piece) ? piece.level : of_states;
    if (!use_->diagonal) return plain_.piece(piece, out, interrupt);
    if (stays(piece))
      use_->basis->span(piece.duration, out);
    else
      use_->basis->span_of_states(piece.duration, out);
    out.baseline = kinetics_[problem_.scheme.baseline] * piece.duration;
    interrupt.tick(3.0 * K_ * K_ * K_);
  }

  void piece_rev(const Recipe::Piece& piece, const Span& bar, Interrupt& interrupt) {
    if (!use_->diagonal) return plain_.piece_rev(piece, bar, interrupt);
    if (stays(piece))
      use_->basis->span_rev(piece.duration, bar);
    else
      use_->basis->span_of_states_rev(piece.duration, bar);
    kinetics_.bar(problem_.scheme.baseline) += bar.baseline * piece.duration;
    interrupt.tick(6.0 * K_ * K_ * K_);
  }

  template <class... Arguments>
  void join(Arguments&&... arguments) {
    plain_.join(arguments...);
  }
  template <class... Arguments>
  void join_rev(Arguments&&... arguments) {
    plain_.join_rev(arguments...);
  }

 private:
  // What the recording asks of one level.
  struct Use {
    std::vector<Recipe::Piece> pieces;
    double longest = 0;  // all the time at this level, for which an error could grow
    double saving = 0;   // from keeping the belief in the eigenbasis, if that is positive
    bool candidate = false, decided = false, diagonal = false;
    std::unique_ptr<Eigenbasis> basis;
  };

  // Whether the filter steps through this piece in the eigenbasis. A piece of an interval is joined to pieces
  // at other levels, and so needs the basis of the states.
  bool stays(const Recipe::Piece& piece) const { return use_->saving > 0 && whole_[piece.slot]; }

  void count_stays() {
    // A step costs 1.6 products. In the eigenbasis it costs about 8 / K, and 0.6 more with the clamp. Each
    // block enters and leaves the eigenbasis anew.
    const double per_step = (problem_.options.unconditioned() ? 1.6 : 1.0) - 8.0 / K_;
    const double per_visit = 3.2, block = problem_.plan.block_length;
    const Layout& layout = problem_.layout();
    for (const Sweep& sweep : layout.sweeps) {
      int previous = -1;
      for (std::int64_t run = sweep.first_run; run < sweep.end_run; ++run) {
        const std::int64_t* const first = &layout.first_piece[layout.run_interval[run]];
        const double steps = double(layout.run_length[run]);
        for (std::int64_t p = first[0]; p < first[1]; ++p)
          uses_[layout.piece_level[p]].longest += steps * layout.piece_duration[p];
        const int level = first[1] - first[0] == 1 ? layout.piece_level[first[0]] : -1;
        if (level >= 0)
          uses_[level].saving += steps * (per_step - per_visit / block) - (level != previous) * per_visit;
        previous = level;
      }
    }
  }

  // Each basis holds about 17 matrices. If they do not all fit in memory, the longest stays come first.
  void choose_candidates() {
    std::vector<Use*> order;
    for (Use& use : uses_) order.push_back(&use);
    std::stable_sort(order.begin(), order.end(), [](Use* a, Use* b) { return a->saving > b->saving; });
    order.resize(std::min(order.size(), 2 + default_cache_bytes / problem_.bytes(17)));
    for (Use* use : order) use->candidate = true;
  }

  bool pays() const {
    double fastest = 0, squarings = 0, saving = std::max(use_->saving, 0.0);
    for (int i = 0; i < K_; ++i) fastest = std::max(fastest, level_.rates.row(i).sum());
    for (const Recipe::Piece& piece : use_->pieces) {
      const double digits = std::log2(1 + fastest * piece.duration);
      squarings = std::max(squarings, digits);
      saving += 1.5 * digits - (stays(piece) ? 0 : 2);
    }
    // A gradient triples every cost but that of the decomposition.
    const double series = 60, decomposition = purpose_ == Purpose::gradient ? 45 : 95;
    return squarings < 100 &&
           saving + series + 3 * squarings > decomposition;  // absurd rates must still fail
  }

  // Prepares the eigenbasis, if it pays and is accurate. A trace shows each state's occupancy, and only the
  // series keeps the relative accuracy of a rare one.
  bool diagonalise() {
    read_level(kinetics_, level_);
    if (!use_->candidate || purpose_ == Purpose::trace || !pays()) return false;
    if (!use_->basis) use_->basis = std::make_unique<Eigenbasis>(K_);
    if (!use_->basis->modes.decompose(level_.rates)) return false;
    use_->basis->set_level(level_);
    return is_accurate(*use_->basis);
  }

  // Round-off is measured against the instrument's noise, which is all the variance there is when the
  // channels are shut. Both bounds are for the worst state, and are usually hundreds of times too large.
  bool is_accurate(Eigenbasis& basis) const {
    const PlainNoise noise = read_noise(problem_, kinetics_);
    const double N = noise.channels, tolerance = problem_.options.rough ? 0.1 : 1e-7;
    double least = HUGE_VAL;
    for (const Recipe::Piece& piece : use_->pieces) {
      if (piece.duration == 0) continue;
      const double variance = noise.white_noise / piece.duration + noise.constant_noise;
      const double scale = basis.current_scale(piece.duration);
      if (!(std::numeric_limits<double>::epsilon() * N * scale * scale < tolerance * variance)) return false;
      least = std::min(least, variance);
    }
    const double signal = 1 + N * level_.currents.cwiseAbs().maxCoeff() / std::sqrt(least);
    return basis.modes.error(level_.rates, use_->longest) * signal < tolerance &&
           (purpose_ != Purpose::gradient ||
            basis.modes.derivative_error(level_.rates, problem_.scheme.transitions, use_->longest, signal) <
                tolerance);
  }

  const Problem& problem_;
  Kinetics& kinetics_;
  int K_;
  ChannelSpans<S> plain_;
  Level<S> level_;
  std::vector<Use> uses_;    // by level
  std::vector<bool> whole_;  // by slot: whether it is a whole interval
  Purpose purpose_ = Purpose::value;
  Use* use_ = nullptr;
};

}  // namespace macroir
