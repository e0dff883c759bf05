// Connects the rate program to the tables of the integral of a channel's current.
#pragma once

#include "macroir/kinetics/kinetics.hpp"
#include "macroir/tables/recipe.hpp"
#include "macroir/tables/squaring.hpp"

namespace macroir {

// Copies the rates, currents and noises of the level that `kinetics` is at.
template <class S>
void read_level(const Kinetics& kinetics, Level<S>& level) {
  const Scheme& scheme = kinetics.scheme();
  level.rates.setZero();
  level.currents.setZero();
  level.open_noise.setZero();
  for (const Transition& t : scheme.transitions) level.rates(t.from, t.to) += kinetics[t.rate];
  for (int i = 0; i < scheme.states(); ++i) {
    level.currents[i] = kinetics[scheme.currents[i]];
    level.open_noise[i] = kinetics[scheme.open_noise[i]];
  }
}

template <class S>
void read_level_rev(Kinetics& kinetics, const Level<S>& bar) {
  const Scheme& scheme = kinetics.scheme();
  for (const Transition& t : scheme.transitions) kinetics.bar(t.rate) += bar.rates(t.from, t.to);
  for (int i = 0; i < scheme.states(); ++i) {
    kinetics.bar(scheme.currents[i]) += bar.currents[i];
    kinetics.bar(scheme.open_noise[i]) += bar.open_noise[i];
  }
}

// The Spans of a Cache, for the Tables of tables.hpp.
template <class S>
class ChannelSpans {
 public:
  using Span = Tables<S>;

  ChannelSpans(Kinetics& kinetics, Moments moments)
      : kinetics_(kinetics),
        K_(kinetics.scheme().states()),
        moments_(moments),
        level_(K_),
        squaring_(K_, moments),
        transposes_(K_) {}

  Span blank() const { return Span(K_, moments_); }

  void set_level(int level) {
    kinetics_.set_level(level);
    read_level(kinetics_, level_);
    squaring_.set_level(level_, level);
  }

  void set_level_rev(Interrupt& interrupt) {
    squaring_.set_level_rev(level_, interrupt);
    read_level_rev(kinetics_, level_);
    kinetics_.set_level_rev();
  }

  void piece(const Recipe::Piece& piece, Span& out, Interrupt& interrupt) {
    squaring_.span(piece.duration, out, interrupt);
    out.baseline = kinetics_[kinetics_.scheme().baseline] * piece.duration;
  }

  void piece_rev(const Recipe::Piece& piece, const Span& bar, Interrupt& interrupt) {
    squaring_.span_rev(piece.duration, bar, interrupt);
    kinetics_.bar(kinetics_.scheme().baseline) += bar.baseline * piece.duration;
  }

  void join(const Span& a, const Span& b, Span& out, Interrupt& interrupt) {
    macroir::join(a, b, out);
    interrupt.tick(3.0 * K_ * K_ * K_);
  }

  void join_rev(const Span& a, const Span& b, const Span&, const Span& bar, Span& a_bar, Span& b_bar,
                Interrupt& interrupt) {
    transposes_.of(b);
    macroir::join_rev(a, b, transposes_, bar, a_bar, b_bar);
    interrupt.tick(6.0 * K_ * K_ * K_);
  }

 private:
  Kinetics& kinetics_;
  int K_;
  Moments moments_;
  Level<S> level_;
  Squaring<S> squaring_;
  Transposes<S> transposes_;
};

}  // namespace macroir
