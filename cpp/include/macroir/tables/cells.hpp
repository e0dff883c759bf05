// The grid in a stimulus, on which the tables of a waveform are interpolated. It does not depend on the
// parameters.
//
// Pieces that differ only in that stimulus are sorted into cells. Each cell has two halves, which are used if
// it turns out to be too wide. interpolated.hpp fits the polynomials.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <vector>

#include "macroir/tables/layout.hpp"
#include "macroir/tables/recipe.hpp"

namespace macroir {

struct Cell {
  // Where the tables are computed, from −1 to 1 across the cell: six Chebyshev nodes, which include its ends,
  // and then two midpoints for checking.
  static constexpr int nodes = 6;
  static constexpr std::array<double, 8> points{-1, -0.809, -0.309, 0.309, 0.809, 1, 0, 0.559};

  int parent;           // the cell that this is half of, or −1
  Recipe::Piece first;  // at the first point; the other points have the next levels
  double centre, inverse_radius;
};

class Grid {
 public:
  static constexpr std::ptrdiff_t least_pieces = 32;  // in a cell; fewer would not repay its points

  std::vector<Cell> cells;
  std::vector<double> stimuli;  // the layout's levels, and then the cells' points
  std::size_t covered = 0;      // the pieces that are in a cell

  explicit Grid(const Layout& layout) : stimuli(layout.stimuli), width_(stimuli.size() / layout.levels) {}

  // Sets the cell of each piece that can have one.
  void cover(const std::vector<Recipe::Piece*>& pieces) {
    if (width_ == 0 || std::ptrdiff_t(pieces.size()) < 8 * least_pieces) return;
    column_ = most_varied_column();
    std::map<std::vector<double>, std::vector<Recipe::Piece*>> families;
    std::vector<double> key;
    for (Recipe::Piece* piece : pieces) {
      key.assign(level(piece->level), level(piece->level) + width_);
      piece->stimulus = std::exchange(key[column_], piece->sampled);
      int exponent;  // durations that differ by round-off count as equal
      const double mantissa = std::frexp(piece->duration, &exponent);
      key.push_back(std::ldexp(std::round(mantissa * 0x1p36), exponent));
      families[key].push_back(piece);
    }
    for (auto& [ignored, family] : families) {
      std::sort(family.begin(), family.end(), [](auto* a, auto* b) { return a->stimulus < b->stimulus; });
      divide(family.begin(), family.end(), family.back()->stimulus - family.front()->stimulus, -1);
    }
  }

 private:
  using Iterator = std::vector<Recipe::Piece*>::iterator;

  const double* level(int index) const { return &stimuli[index * width_]; }

  std::size_t most_varied_column() const {
    std::vector<std::ptrdiff_t> counts;
    for (std::size_t column = 0; column < width_; ++column) {
      std::vector<double> values;
      for (std::size_t at = column; width_ > 1 && at < stimuli.size(); at += width_)
        values.push_back(stimuli[at]);
      std::sort(values.begin(), values.end());
      counts.push_back(std::unique(values.begin(), values.end()) - values.begin());
    }
    return std::max_element(counts.begin(), counts.end()) - counts.begin();
  }

  // The widest cells span a thirty-second of the family's `range`, which suits the rates of most channels, or
  // up to an eighth where the pieces are sparse. They can be halved four times.
  void divide(Iterator begin, Iterator end, double range, int parent) {
    if (end - begin < least_pieces) return;
    const double low = (*begin)->stimulus, radius = (end[-1]->stimulus - low) / 2, centre = low + radius;
    if (radius <= range / (end - begin < 2 * least_pieces ? 16 : 64)) {
      if (parent < 0) covered += end - begin;
      cells.push_back({parent, **begin, centre, radius > 0 ? 1 / radius : 0});
      cells.back().first.level = int(stimuli.size() / width_);
      std::vector<double> point(level((*begin)->level), level((*begin)->level) + width_);
      for (double x : Cell::points) {
        point[column_] = std::clamp(centre + x * radius, low, end[-1]->stimulus);
        stimuli.insert(stimuli.end(), point.begin(), point.end());
      }
      parent = int(cells.size()) - 1;
      for (Iterator piece = begin; piece != end; ++piece) (*piece)->cell = parent;
    }
    const Iterator middle = std::partition_point(begin, end, [=](auto* p) { return p->stimulus <= centre; });
    if (radius <= range / 1024 || middle == end) return;
    divide(begin, middle, range, parent);
    divide(middle, end, range, parent);
  }

  std::size_t width_, column_ = 0;
};

}  // namespace macroir
