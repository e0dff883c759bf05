// The tables of one window's distinct intervals, and the way from their adjoints back to the rate program.
#pragma once

#include <vector>

#include "kinetics.hpp"
#include "ladder.hpp"
#include "plan.hpp"

namespace macroir {

template <class S>
void read_level(const Kinetics& kinetics, Level<S>& level) {
  const Scheme& scheme = kinetics.scheme();
  level.rates.setZero(), level.currents.setZero(), level.open_noise.setZero();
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

template <class S>
class Cache {
 public:
  Cache(Kinetics& kinetics, const Plan& plan, bool with_H)
      : kinetics_(kinetics),
        scheme_(kinetics.scheme()),
        plan_(plan),
        level_(scheme_.states()),
        ladder_(scheme_.states(), with_H),
        tables_(plan.slots, Tables<S>(scheme_.states(), with_H)) {}

  // Call when the parameters change.
  void forget() { held_ = nullptr, seeded_ = false; }

  // The tables of a window, by slot.
  const Tables<S>* tables(int window, Interrupt& interrupt) {
    if (held_ != &plan_.windows[window]) {
      flush(interrupt);
      held_ = nullptr;
      build(plan_.windows[window], interrupt);
      held_ = &plan_.windows[window];
    }
    return tables_.data();
  }

  // Where the reverse steps add the adjoints of the latest tables(), by slot.
  Tables<S>* adjoints() {
    if (bars_.empty()) {
      bars_.assign(plan_.slots, Tables<S>(scheme_.states()));
      transposes_.assign(plan_.slots, Transposes<S>(scheme_.states()));
    }
    if (!seeded_) {
      for (int slot = 0; slot < held_->slots; ++slot)
        bars_[slot].set_zero(), transposes_[slot].of(tables_[slot]);
      seeded_ = true;
    }
    return bars_.data();
  }
  const Transposes<S>* transposes() const { return transposes_.data(); }

  // Passes any adjoints on to the rate program.
  void flush(Interrupt& interrupt) {
    if (seeded_) build_rev(*held_, interrupt);
    seeded_ = false;
  }

 private:
  Instrument instrument() const {
    return {kinetics_[scheme_.channels], kinetics_[scheme_.white_noise], kinetics_[scheme_.constant_noise]};
  }

  void enter(int level) {
    kinetics_.set_level(level);
    read_level(kinetics_, level_);
    ladder_.set_level(level_, level);
  }

  void build(const Window& window, Interrupt& interrupt) {
    int level = -1;
    for (const Window::Piece& piece : window.pieces) {
      if (piece.level != level) enter(level = piece.level);
      ladder_.span(piece.duration, tables_[piece.slot], interrupt);
      tables_[piece.slot].baseline = kinetics_[scheme_.baseline] * piece.duration;
    }
    for (const Window::Join& j : window.joins) {
      join(tables_[j.first], tables_[j.second], tables_[j.slot]);
      interrupt.tick(3.0 * scheme_.states() * level_.rates.size());
    }
    for (int slot : window.intervals) average(tables_[slot], instrument());
  }

  void build_rev(const Window& window, Interrupt& interrupt) {
    Instrument bar;
    for (int slot : window.intervals) average_rev(tables_[slot], instrument(), bars_[slot], bar);
    kinetics_.bar(scheme_.channels) += bar.channels;
    kinetics_.bar(scheme_.white_noise) += bar.white_noise;
    kinetics_.bar(scheme_.constant_noise) += bar.constant_noise;

    for (auto j = window.joins.rbegin(); j != window.joins.rend(); ++j) {
      join_rev(tables_[j->first], tables_[j->second], transposes_[j->second], bars_[j->slot], bars_[j->first],
               bars_[j->second]);
      interrupt.tick(6.0 * scheme_.states() * level_.rates.size());
    }
    for (auto piece = window.pieces.begin(); piece != window.pieces.end();) {
      enter(piece->level);
      for (; piece != window.pieces.end() && piece->level == kinetics_.level(); ++piece) {
        ladder_.span_rev(piece->duration, bars_[piece->slot], interrupt);
        kinetics_.bar(scheme_.baseline) += bars_[piece->slot].baseline * piece->duration;
      }
      ladder_.set_level_rev(level_, interrupt);
      read_level_rev(kinetics_, level_);
      kinetics_.set_level_rev();
    }
  }

  Kinetics& kinetics_;
  const Scheme& scheme_;
  const Plan& plan_;
  Level<S> level_;
  Ladder<S> ladder_;
  std::vector<Tables<S>> tables_, bars_;
  std::vector<Transposes<S>> transposes_;
  const Window* held_ = nullptr;
  bool seeded_ = false;
};

}  // namespace macroir
