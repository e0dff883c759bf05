// Behind a series resistance the channels see one voltage over each sub-step. Sub-steps are short just after
// a jump of the stimuli, and then grow to a sample. They depend on no parameter.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <tuple>
#include <vector>

#include "macroir/tables/layout.hpp"

namespace macroir {

struct SubStep {
  int level, family;
  int power;  // its length is 2^power of its family's unit
  double length;
  double reads;    // the samples that the low-pass filter's output at its start stands for
  double command;  // in mV
  double edge;     // by how much that changed at its start
};

class SubSteps {
 public:
  // A sample or a part of one, and the range of its powers that occur.
  struct Unit {
    double length;
    int lowest = 0, highest = 0;
  };
  // The sub-steps of one unit whose levels differ only in the voltage.
  struct Family {
    int unit, level;
  };
  static constexpr std::size_t most_in_interval = 1 << 17;  // The reverse pass records them all.

  std::vector<Unit> units;
  std::vector<Family> families;
  std::vector<std::vector<SubStep>> of_interval;

  // Makes the layout's intervals distinct where their sub-steps differ. Each of the `halvings` halves them.
  SubSteps(Layout& layout, const Scheme& scheme, int halvings) : halvings_(halvings) {
    if (!layout.has_circuit()) return;
    validate(layout, scheme);
    const Layout given = layout;
    layout.first_piece.resize(1);
    layout.piece_level.clear();
    layout.piece_duration.clear();
    layout.run_interval.clear();
    layout.run_length.clear();
    for (Sweep& sweep : layout.sweeps) {
      const std::int64_t first = std::exchange(sweep.first_run, std::int64_t(layout.run_length.size()));
      level_ = sweep.start_level;
      elapsed_ = scheme.occupancy.empty() && scheme.dropped.empty() ? HUGE_VAL : 0;
      for (std::int64_t run = first, row = 0; run < sweep.end_run; row += given.run_length[run++])
        add_run(given, run, sweep.current, row, layout);
      sweep.end_run = std::int64_t(layout.run_length.size());
    }
  }

 private:
  // A jump this many sub-steps ago no longer shortens them, before any halving.
  static constexpr double spacing = 8;
  // An unobserved interval of so many samples takes sub-steps that are longer than one.
  static constexpr double least_gap = 64;

  struct Known {
    int interval, last_level;
    double after_jump;  // the time from its last jump to its end, or infinity without one
  };

  void add_run(const Layout& given, std::int64_t run, const Samples& current, std::int64_t row, Layout& out) {
    const int interval = given.run_interval[run];
    const std::int64_t begin = given.first_piece[interval], end = given.first_piece[interval + 1];
    double duration = 0;
    for (std::int64_t p = begin; p < end; ++p) duration += given.piece_duration[p];
    const bool is_long = given.sample_interval > 0 && duration >= least_gap * given.sample_interval;
    for (std::int64_t left = given.run_length[run], latest = -1; left > 0;) {
      double y = 0;
      if (is_long) current.read(row + given.run_length[run] - left, 1, &y);
      const double before = elapsed_;
      const auto [place, is_new] =
          known_.try_emplace({interval, level_, std::min(before, spacing * duration), std::isnan(y)});
      Known& known = place->second;
      if (is_new) {
        known = divide(given, interval, duration, std::isnan(y));
        for (std::int64_t p = begin; p < end; ++p) {
          out.piece_level.push_back(given.piece_level[p]);
          out.piece_duration.push_back(given.piece_duration[p]);
        }
        out.first_piece.push_back(std::int64_t(out.piece_level.size()));
      }
      const bool repeats = known.interval == std::exchange(latest, known.interval);
      const std::int64_t count = repeats && !is_long ? left : 1;
      if (!repeats) {
        out.run_interval.push_back(known.interval);
        out.run_length.push_back(0);
      }
      out.run_length.back() += count;
      left -= count;
      level_ = known.last_level;
      elapsed_ = std::min(known.after_jump, before + double(count) * duration);
    }
  }

  Known divide(const Layout& layout, int interval, double duration, bool is_gap) {
    of_interval.emplace_back();
    const double dt = layout.sample_interval, before = elapsed_;
    const SampleClock clock(layout, interval);
    double time = 0, position = 0;  // the position counts samples
    left_ = is_gap ? duration : HUGE_VAL;
    for (std::int64_t p = layout.first_piece[interval]; p < layout.first_piece[interval + 1]; ++p) {
      if (layout.piece_duration[p] == 0) continue;
      enter(layout, layout.piece_level[p]);
      if (dt == 0) add_steps(layout, layout.piece_duration[p], 1, false);
      // The rest of a sample, whole samples, and then the start of one.
      for (const double end = dt > 0 ? clock.samples(time += layout.piece_duration[p]) : 0; position < end;) {
        const bool begins = position == std::floor(position), is_read = begins && !layout.lowpass.empty();
        const double whole = begins ? std::floor(end - position) : 0;
        const double next = whole > 0 ? position + whole : std::min(end, std::floor(position) + 1);
        add_steps(layout, whole > 0 ? dt : (next - position) * dt, std::max(whole, 1.0), is_read);
        position = next;
      }
    }
    const bool jumped = elapsed_ < (before + duration) * (1 - 1e-9);
    return {int(of_interval.size()) - 1, level_, jumped ? elapsed_ : HUGE_VAL};
  }

  // A jump is a change of the voltage by over 5 mV, or of another stimulus by over a fifth.
  void enter(const Layout& layout, int level) {
    edge_ += layout.command(level) - layout.command(level_);
    const std::size_t width = layout.stimuli.size() / layout.levels;
    std::vector<double> others;
    for (std::size_t s = 0; s < width; ++s) {
      if (int(s) == layout.circuit.voltage) continue;
      const double from = layout.stimuli[level_ * width + s], to = layout.stimuli[level * width + s];
      if (5 * std::abs(to - from) > std::max(std::abs(from), std::abs(to))) elapsed_ = 0;
      others.push_back(to);
    }
    if (std::abs(edge_) > 5) elapsed_ = 0;
    first_alike_ = alike_.try_emplace(others, level).first->second;
    level_ = level;
  }

  // Divides `count` units. Within a unit, each sub-step is aligned to its own length.
  void add_steps(const Layout& layout, double length, double count, bool is_read) {
    const int unit = unit_of_.try_emplace(length, int(units.size())).first->second;
    if (unit == int(units.size())) units.push_back({length, -halvings_, -halvings_});
    const int family = family_of_.try_emplace({unit, first_alike_}, int(families.size())).first->second;
    if (family == int(families.size())) families.push_back({unit, first_alike_});
    const double shortest = std::ldexp(2 * layout.circuit.microsecond, -halvings_) * (1 + 1e-9);
    for (double done = 0; done < count;) {
      // They shorten again towards the end of a gap, so that the variances after it are right.
      const double most = std::ldexp(std::min(elapsed_, left_ + spacing * length) / spacing, -halvings_);
      int power = left_ < HUGE_VAL ? std::max(std::ilogb(count - done), -halvings_) : -halvings_;
      const auto is_too_long = [&](double units_) {
        return (power > -halvings_ || units_ * length > shortest) &&
               (units_ * length > most * (1 + 1e-9) || std::fmod(done, std::min(units_, 1.0)) != 0);
      };
      while (is_too_long(std::ldexp(1.0, power))) --power;
      const double size = std::ldexp(1.0, power), reads = is_read && done == std::floor(done);
      require(of_interval.back().size() < most_in_interval, "layout: an interval has too many sub-steps");
      of_interval.back().push_back({level_, family, power, size * length, reads * std::max(size, 1.0),
                                    layout.command(level_), std::exchange(edge_, 0)});
      units[unit].lowest = std::min(units[unit].lowest, power);
      units[unit].highest = std::max(units[unit].highest, power);
      done += size;
      elapsed_ += size * length;
      left_ -= size * length;
    }
  }

  int halvings_;
  int level_ = 0, first_alike_ = 0;  // the present level, and the first that differed from it only in voltage
  double elapsed_ = 0, left_ = 0;    // the time since the last jump, and to the end of a gap
  double edge_ = 0;
  std::map<std::tuple<int, int, double, bool>, Known> known_;
  std::map<std::vector<double>, int> alike_;
  std::map<double, int> unit_of_;
  std::map<std::pair<int, int>, int> family_of_;
};

}  // namespace macroir
