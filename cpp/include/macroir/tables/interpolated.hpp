// Reads the tables of a waveform's pieces from polynomials in the stimulus, one for each cell of cells.hpp.
//
// A cell is fitted when it is first needed, and checked against exact tables at its midpoints. If it fails,
// as it does at a kink in a rate, its halves are tried, and in the end its pieces get exact tables.
#pragma once

#include <cstdint>
#include <vector>

#include "macroir/kinetics/kinetics.hpp"
#include "macroir/runtime/interrupt.hpp"
#include "macroir/tables/plan.hpp"

namespace macroir {

// The Spans of a Cache, made from exact ones. Their Span lists its arrays with for_arrays().
template <class Exact>
class Interpolated : public Exact {
 public:
  using Span = typename Exact::Span;

  // The further arguments are those of Exact, after its Kinetics.
  template <class... Arguments>
  Interpolated(const Plan& plan, Kinetics& kinetics, Arguments&&... arguments)
      : Exact(kinetics, std::forward<Arguments>(arguments)...),
        plan_(plan),
        kinetics_(kinetics),
        fit_of_(plan.grid.cells.size()) {}

  void set_level(int level) {
    level_ = level;
    at_level_ = false;
  }

  void set_level_rev(Interrupt& interrupt) {
    if (at_level_) Exact::set_level_rev(interrupt);
  }

  void piece(const Recipe::Piece& piece, Span& out, Interrupt& interrupt) {
    if (const int index = find(piece.cell, interrupt); index >= 0) {
      evaluate(fits_[index], place(fits_[index], piece), out);
      out.duration = piece.duration;
      return;
    }
    if (!std::exchange(at_level_, true)) Exact::set_level(level_);
    Exact::piece(piece, out, interrupt);
  }

  void piece_rev(const Recipe::Piece& piece, const Span& bar, Interrupt& interrupt) {
    if (const int index = find(piece.cell, interrupt); index >= 0)
      return evaluate_rev(fits_[index], place(fits_[index], piece), bar);
    if (!std::exchange(at_level_, true)) Exact::set_level(level_);
    Exact::piece_rev(piece, bar, interrupt);
  }

  // The cells serve every window, so their adjoints go to the rate program only at the end.
  MACROIR_OUTLINE void finish_rev(Interrupt& interrupt) {
    for (int index = 0; version_ == kinetics_.version() && index < fitted_; ++index) {
      Fit& fit = fits_[index];
      if (!std::exchange(fit.seeded, false)) continue;
      Recipe::Piece node = fit.cell->first;
      for (int k = 0; k < Cell::nodes; ++k, ++node.level) {
        work_[0].set_zero();
        for (int d = 0; d < Cell::nodes; ++d) add(work_[0], lagrange[k][d], fit.bars[d]);
        Exact::set_level(node.level);
        Exact::piece_rev(node, work_[0], interrupt);
        Exact::set_level_rev(interrupt);
      }
    }
  }

 private:
  static constexpr int unknown = -2, exact = -1;

  struct Fit {
    const Cell* cell;
    std::vector<Span> terms, bars;  // the coefficients of the powers of the place in the cell
    bool seeded;                    // whether `bars` holds adjoints
  };

  // Entry [k][d] is the coefficient of xᵈ in the polynomial that is one at node k and zero at the others.
  static constexpr auto lagrange = [] {
    std::array<std::array<double, Cell::nodes>, Cell::nodes> rows{};
    for (int k = 0; k < Cell::nodes; ++k) {
      rows[k][0] = 1;
      for (int j = 0; j < Cell::nodes; ++j)
        for (int d = Cell::nodes - 1; j != k && d >= 0; --d)
          rows[k][d] =
              ((d ? rows[k][d - 1] : 0) - Cell::points[j] * rows[k][d]) / (Cell::points[k] - Cell::points[j]);
    }
    return rows;
  }();

  static double place(const Fit& fit, const Recipe::Piece& piece) {
    return (piece.stimulus - fit.cell->centre) * fit.cell->inverse_radius;
  }

  MACROIR_FLATTEN static void evaluate(const Fit& fit, double x, Span& out) {
    const auto horner = [x](auto&& y, const auto& a, const auto& b, const auto& c, const auto& d,
                            const auto& e,
                            const auto& f) { y = a + x * (b + x * (c + x * (d + x * (e + x * f)))); };
    const Span* const c = fit.terms.data();
    Span::for_arrays(horner, out, c[0], c[1], c[2], c[3], c[4], c[5]);
  }

  void evaluate_rev(Fit& fit, double x, const Span& bar) {
    if (!std::exchange(fit.seeded, true)) set_zero(fit.bars);
    double power = 1;
    for (int d = 0; d < Cell::nodes; ++d, power *= x) add(fit.bars[d], power, bar);
  }

  MACROIR_FLATTEN static void add(Span& to, double weight, const Span& from) {
    Span::for_arrays([weight](auto&& y, const auto& x) { y += weight * x; }, to, from);
  }

  MACROIR_OUTLINE void set_zero(std::vector<Span>& terms) const {
    if (terms.empty()) terms.assign(Cell::nodes, Exact::blank());
    for (Span& term : terms) term.set_zero();
  }

  // The fit of the widest accurate cell that contains this one.
  int find(int cell, Interrupt& interrupt) {
    if (cell < 0) return exact;
    if (version_ != kinetics_.version()) {
      version_ = kinetics_.version();
      std::fill(fit_of_.begin(), fit_of_.end(), unknown);
      fitted_ = 0;
    }
    return fit_of_[cell] == unknown ? resolve(cell, interrupt) : fit_of_[cell];
  }

  MACROIR_OUTLINE int resolve(int index, Interrupt& interrupt) {
    const Cell& cell = plan_.grid.cells[index];
    const int wider = find(cell.parent, interrupt);
    if (wider != exact || fitted_ == plan_.most_cells) return fit_of_[index] = wider;
    if (fitted_ == int(fits_.size())) fits_.emplace_back();
    Fit& fit = fits_[fitted_];
    fit.cell = &cell;
    fit.seeded = at_level_ = false;
    try {
      return fit_of_[index] = fits_accurately(fit, interrupt) ? fitted_++ : exact;
    } catch (const Failure&) {
      return fit_of_[index] = exact;  // If the fault is also at a level of the data, that will report it.
    }
  }

  bool fits_accurately(Fit& fit, Interrupt& interrupt) {
    if (work_.empty()) work_.assign(2, Exact::blank());
    set_zero(fit.terms);
    Recipe::Piece point = fit.cell->first;
    bool accurate = true;
    for (int k = 0; accurate && k < int(Cell::points.size()); ++k, ++point.level) {
      Exact::set_level(point.level);
      Exact::piece(point, work_[0], interrupt);
      if (k < Cell::nodes) {
        for (int d = 0; d < Cell::nodes; ++d) add(fit.terms[d], lagrange[k][d], work_[0]);
        continue;
      }
      evaluate(fit, Cell::points[k], work_[1]);
      const auto check = [&](const auto& truth, const auto& found, const auto& slope) {
        accurate &= agree(truth.data(), found.data(), slope.data(), truth.rows(), truth.cols());
      };
      Span::for_arrays(check, work_[0], work_[1], fit.terms[1]);
    }
    return accurate;
  }

  // Each entry is measured against its own size in the cell, so that a slow rate keeps its accuracy. The
  // largest in its column, which has the same unit, tells what is only round-off.
  MACROIR_OUTLINE bool agree(const double* truth, const double* found, const double* slope,
                             std::ptrdiff_t rows, std::ptrdiff_t width) const {
    for (std::ptrdiff_t j = 0; j < width; ++j) {
      double largest = 0;
      for (auto at = j; at < rows * width; at += width) largest = std::max(largest, std::abs(truth[at]));
      for (auto at = j; at < rows * width; at += width) {
        const double size = std::abs(truth[at]) + std::abs(slope[at]);
        if (!(std::abs(found[at] - truth[at]) <= plan_.tolerance * (size + 3e-6 * largest))) return false;
      }
    }
    return true;
  }

  const Plan& plan_;
  Kinetics& kinetics_;
  std::vector<int> fit_of_;  // by cell
  std::vector<Fit> fits_;
  std::vector<Span> work_;
  int fitted_ = 0, level_ = 0;
  bool at_level_ = false;  // whether Exact is set to level_
  std::uint64_t version_ = 0;
};

}  // namespace macroir
