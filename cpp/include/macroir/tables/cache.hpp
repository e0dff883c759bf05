// Builds tables by following a recipe of pieces and joins, and reverses that.
#pragma once

#include <utility>
#include <vector>

#include "macroir/runtime/interrupt.hpp"
#include "macroir/tables/recipe.hpp"

namespace macroir {

// `Spans` says what the tables of a span are, and how to compute them. ChannelSpans is an example. It has the
// type Span, the function blank(), and the functions set_level(), piece() and join(), each with its reverse.
template <class Spans>
class Cache {
 public:
  using Span = typename Spans::Span;

  // The further arguments are those of Spans.
  template <class... Arguments>
  explicit Cache(int slots, Arguments&&... arguments)
      : spans_(std::forward<Arguments>(arguments)...), tables_(slots, spans_.blank()) {}

  Spans& spans() { return spans_; }

  // The tables of the latest build(), and their adjoints, by slot.
  Span* tables() { return tables_.data(); }
  Span* adjoints() { return bars_.data(); }

  void build(const Recipe& recipe, Interrupt& interrupt) {
    int level = -1;
    for (const Recipe::Piece& piece : recipe.pieces) {
      if (piece.level != level) spans_.set_level(level = piece.level);
      spans_.piece(piece, tables_[piece.slot], interrupt);
    }
    for (const Recipe::Join& j : recipe.joins)
      spans_.join(tables_[j.first], tables_[j.second], tables_[j.slot], interrupt);
  }

  // Call this before adding to adjoints(). It allocates them on first use, since values alone need none.
  void zero_adjoints(const Recipe& recipe) {
    if (bars_.empty()) bars_.assign(tables_.size(), spans_.blank());
    for (int slot = 0; slot < recipe.slots; ++slot) bars_[slot].set_zero();
  }

  // Passes the adjoints on to the rate program.
  void build_rev(const Recipe& recipe, Interrupt& interrupt) {
    for (auto j = recipe.joins.rbegin(); j != recipe.joins.rend(); ++j)
      spans_.join_rev(tables_[j->first], tables_[j->second], tables_[j->slot], bars_[j->slot],
                      bars_[j->first], bars_[j->second], interrupt);
    for (auto piece = recipe.pieces.begin(); piece != recipe.pieces.end();) {
      const int level = piece->level;
      spans_.set_level(level);
      for (; piece != recipe.pieces.end() && piece->level == level; ++piece)
        spans_.piece_rev(*piece, bars_[piece->slot], interrupt);
      spans_.set_level_rev(interrupt);
    }
  }

 private:
  Spans spans_;
  std::vector<Span> tables_, bars_;
};

}  // namespace macroir
