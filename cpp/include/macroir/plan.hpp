// The order of work for a protocol, fixed once: which tables are held together, and the blocks of steps.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "protocol.hpp"

namespace macroir {

// The distinct intervals of a stretch of the recording, as many as the cache holds. Usually there is
// one window; a stimulus with a new level at every sample can need many.
struct Window {
  struct Piece {
    int level, slot;
    double duration;
  };
  struct Join {
    int first, second, slot;
  };
  std::vector<Piece> pieces;  // by level, so that each level's squarings are done once
  std::vector<Join> joins;
  std::vector<int> intervals;  // the slots that hold whole intervals; no join reads one
  int slots = 0;
};

// Consecutive intervals of one sweep and one window.
struct Block {
  std::int64_t first;      // its first interval, counted in the sweep
  std::int64_t run, done;  // the run that holds that interval, and how much of the run came before
  int count, window;
};

class Plan {
 public:
  std::vector<Window> windows;
  std::vector<int> run_slot;
  std::vector<Block> blocks;
  std::vector<std::size_t> first_block;  // per sweep, and then the number of blocks
  int block_length;
  int slots = 0;  // of the largest window; above `capacity` only if one interval has that many pieces

  Plan(const Protocol& protocol, int capacity, int block_length_)
      : windows(1), run_slot(protocol.run_length.size()), block_length(block_length_) {
    struct Place {
      int window = -1, slot = 0;
    };
    std::vector<Place> places(protocol.distinct_intervals());
    for (const Sweep& sweep : protocol.sweeps) {
      first_block.push_back(blocks.size());
      std::int64_t first = 0;
      for (std::int64_t run = sweep.first_run; run < sweep.end_run; first += protocol.run_length[run++]) {
        Place& place = places[protocol.run_interval[run]];
        if (place.window != latest()) {
          place.slot = add_interval(protocol, protocol.run_interval[run], capacity);
          place.window = latest();
        }
        run_slot[run] = place.slot;
        add_run(run, first, protocol.run_length[run]);
      }
    }
    first_block.push_back(blocks.size());
    for (Window& window : windows) {
      std::stable_sort(window.pieces.begin(), window.pieces.end(),
                       [](const auto& a, const auto& b) { return a.level < b.level; });
      slots = std::max(slots, window.slots);
    }
  }

  // Writes the slot of each of the block's intervals.
  void read_slots(const Protocol& protocol, const Block& block, int* out) const {
    std::int64_t run = block.run, done = block.done;
    for (int left = block.count; left > 0; ++run, done = 0) {
      const int count = int(std::min<std::int64_t>(left, protocol.run_length[run] - done));
      out = std::fill_n(out, count, run_slot[run]);
      left -= count;
    }
  }

 private:
  int latest() const { return int(windows.size()) - 1; }

  int add_interval(const Protocol& protocol, int interval, int capacity) {
    const std::int64_t begin = protocol.first_piece[interval], end = protocol.first_piece[interval + 1];
    if (windows.back().slots > 0 && windows.back().slots + 2 * (end - begin) - 1 > capacity)
      windows.emplace_back();
    Window& window = windows.back();
    for (std::int64_t p = begin; p < end; ++p) {
      const int slot = window.slots++;
      window.pieces.push_back({protocol.piece_level[p], slot, protocol.piece_duration[p]});
      if (p > begin) window.joins.push_back({slot - 1, slot, window.slots++});
    }
    window.intervals.push_back(window.slots - 1);
    return window.slots - 1;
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
};

}  // namespace macroir
