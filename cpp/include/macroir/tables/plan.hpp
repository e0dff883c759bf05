// The order of work for a layout. It does not depend on the parameters, so it is worked out once.
#pragma once

#include <algorithm>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "macroir/tables/cells.hpp"

namespace macroir {

// A stretch of the recording whose tables fit in memory together. Usually there is one window, but a stimulus
// with a new level at every sample needs many.
struct Window {
  Recipe channels;

  // The rest is used only where the instrument has tables of its own.
  int noise = 0;                 // which of Plan::noises it uses
  std::vector<int> distinct;     // the layout's intervals that it holds
  std::vector<int> noise_slots;  // of those
  std::vector<double> lengths;   // of the same: the samples read behind a low-pass, and otherwise the time
};

// Consecutive intervals of one sweep and one window, which the filter loop takes in one call.
struct Block {
  std::int64_t first;      // its first interval, counted in the sweep
  std::int64_t run, done;  // the run that holds that interval, and how much of the run came before
  int count, window;
};

class Plan {
 public:
  std::vector<Window> windows;
  // The instrument's noise does not depend on the stimulus, so it needs one span for each distinct length,
  // and most windows share those. Slot 0 is infinitely long, for the stationary state.
  std::vector<Recipe> noises;
  Grid grid;
  int most_cells = 0;    // of the grid, that have tables at one time
  double tolerance = 0;  // of its relative error
  // Where each run's tables are. The plain average finishes them in place, so this is their slot in the
  // window's `channels`. An instrument assembles new ones, so this is their index in `channels.intervals`.
  std::vector<int> run_slot;
  std::vector<Block> blocks;
  std::vector<std::size_t> first_block;  // per sweep, and then the number of blocks
  int block_length;
  int slots = 0, noise_slots = 0, intervals = 0;  // the most that any window has

  // A window is closed when it has about `capacity` slots. It has more only if one interval needs them.
  Plan(const Layout& layout, bool instrument, int capacity, int block_length_)
      : windows(1),
        grid(layout),
        run_slot(layout.run_length.size()),
        block_length(block_length_),
        instrument_(instrument),
        channels_(layout.sample_interval),
        noise_(layout.sample_interval) {
    struct Place {
      int window = -1, slot = 0;
    };
    std::vector<Place> places(layout.distinct_intervals());
    for (const Sweep& sweep : layout.sweeps) {
      first_block.push_back(blocks.size());
      std::int64_t first = 0;
      for (std::int64_t run = sweep.first_run; run < sweep.end_run; first += layout.run_length[run++]) {
        Place& place = places[layout.run_interval[run]];
        if (place.window != latest()) {
          place.slot = add_interval(layout, layout.run_interval[run], capacity);
          place.window = latest();
        }
        run_slot[run] = place.slot;
        add_run(run, first, layout.run_length[run]);
      }
    }
    first_block.push_back(blocks.size());
    finish_window();
    finish_noise();
  }

  // Puts the pieces on the grid, and returns the fraction that it covers.
  double use_grid(int most_cells_, double tolerance_) {
    tolerance = tolerance_;
    std::vector<Recipe::Piece*> pieces;
    for (Window& window : windows)
      for (Recipe::Piece& piece : window.channels.pieces) pieces.push_back(&piece);
    grid.cover(pieces);
    most_cells = std::min(most_cells_, int(grid.cells.size()));
    return double(grid.covered) / double(pieces.size());
  }

  // Writes the slot of each of the block's intervals.
  void read_slots(const Layout& layout, const Block& block, int* out) const {
    std::int64_t run = block.run, done = block.done;
    for (int left = block.count; left > 0; ++run, done = 0) {
      const int count = int(std::min<std::int64_t>(left, layout.run_length[run] - done));
      out = std::fill_n(out, count, run_slot[run]);
      left -= count;
    }
  }

 private:
  int latest() const { return int(windows.size()) - 1; }

  void finish_window() {
    Window& window = windows.back();
    window.channels = channels_.finish();
    window.noise = int(noises.size());
    slots = std::max(slots, window.channels.slots);
    intervals = std::max(intervals, int(window.channels.intervals.size()));
  }

  void finish_noise() {
    noises.push_back(noise_.finish());
    noise_slot_.clear();
    noise_slots = std::max(noise_slots, noises.back().slots);
  }

  int add_interval(const Layout& layout, int interval, int capacity) {
    const std::int64_t begin = layout.first_piece[interval], end = layout.first_piece[interval + 1];
    if (channels_.slots() > 0 && channels_.slots() + 2 * (end - begin) - 1 > capacity) {
      finish_window();
      if (noise_.slots() > capacity) finish_noise();
      windows.emplace_back();
    }
    const bool sampled = !layout.lowpass.empty();
    int slot = RecipeWriter::nothing;
    double length = 0;
    if (sampled) {
      const SampleClock clock(layout, interval);
      double time = 0;
      for (std::int64_t p = begin; p < end; ++p) {
        const double start = std::exchange(length, clock.samples(time += layout.piece_duration[p]));
        slot = channels_.join(slot, channels_.samples(layout.piece_level[p], start, length));
      }
      if (slot == RecipeWriter::nothing) slot = channels_.piece(layout.piece_level[begin], 0);
    } else {
      for (std::int64_t p = begin; p < end; length += layout.piece_duration[p++])
        slot = channels_.join(slot, channels_.piece(layout.piece_level[p], layout.piece_duration[p]));
    }
    channels_.add_interval(slot);
    if (!instrument_) return slot;

    if (noise_.slots() == 0) noise_.piece(0, HUGE_VAL);
    const auto [known, is_new] = noise_slot_.try_emplace(length);
    if (is_new)
      known->second = sampled && length > 0 ? noise_.samples(0, 0, length) : noise_.piece(0, length);
    windows.back().distinct.push_back(interval);
    windows.back().noise_slots.push_back(known->second);
    windows.back().lengths.push_back(sampled ? std::ceil(length) : length);
    return int(windows.back().lengths.size()) - 1;
  }

  void add_run(std::int64_t run, std::int64_t first, std::int64_t length) {
    for (std::int64_t done = 0; done < length;) {
      if (first + done == 0 || blocks.back().count == block_length || blocks.back().window != latest())
        blocks.push_back({first + done, run, done, 0, latest()});
      const int count = int(std::min<std::int64_t>(length - done, block_length - blocks.back().count));
      blocks.back().count += count;
      done += count;
    }
  }

  bool instrument_;
  RecipeWriter channels_, noise_;               // of the latest window
  std::unordered_map<double, int> noise_slot_;  // by length
};

}  // namespace macroir
