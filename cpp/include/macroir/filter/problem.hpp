// Everything about a likelihood that does not depend on the parameters, and what evaluating it returns.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <type_traits>
#include <utility>
#include <vector>

#include "macroir/filter/options.hpp"
#include "macroir/tables/plan.hpp"
#include "macroir/tables/substeps.hpp"

namespace macroir {

// Schemes with up to this many states have code compiled for their size.
inline constexpr int largest_fixed_size = 8;
// The memory for the tables of one window, on each thread.
inline constexpr std::size_t default_cache_bytes = std::size_t(32) << 20;

struct Problem {
  Scheme scheme;
  Layout protocol;  // the name is the first release's; the core reads it through layout()
  Options options;
  SubSteps substeps;
  Plan plan;

  Problem(Scheme scheme_, Layout layout_, Options options_, std::size_t cache_bytes = default_cache_bytes)
      : scheme(std::move(scheme_)),
        protocol(std::move(layout_)),
        options(for_circuit(options_)),
        substeps(protocol, scheme, options.halvings),
        plan(make_plan(cache_bytes)) {}

  const Layout& layout() const { return protocol; }
  int states() const { return scheme.states(); }
  int parameters() const { return scheme.program.parameters; }
  int sweeps() const { return int(layout().sweeps.size()); }

  // The low-pass filter and each term of coloured noise add states of their own to the filter's state vector,
  // and a circuit adds four.
  int instrument_states() const {
    return layout().lowpass_states() + scheme.noise_terms() + 4 * layout().has_circuit();
  }
  // Behind an instrument with states, Method::mean keeps the occupancies out of that vector.
  int occupancies() const { return options.method == Method::mean && !plain_average() ? 0 : states(); }
  int state_size() const { return occupancies() + instrument_states(); }
  // Whether the observation is observation/plain_average.hpp, and not observation/amplifier.hpp.
  bool plain_average() const { return instrument_states() == 0; }
  bool plain_mean() const { return plain_average() && options.method == Method::mean; }
  bool fixed_size() const {
    return plain_average() && states() >= 2 && states() <= largest_fixed_size &&
           !options.needs_dynamic_size();
  }
  // Whether the observation may be observation/eigen_average.hpp. Smaller schemes are faster without it.
  bool tries_eigenbasis() const {
    const bool method =
        options.method == Method::covariance || (options.method == Method::clamp && options.rough);
    return method && plain_average() && !options.clip_eigenvalues && states() > largest_fixed_size;
  }
  // Whether the steps gain from SIMD lanes. The matrices of larger schemes would leave the
  // first-level cache, and the eigenbasis saves more where it makes a step O(K²).
  bool suits_lanes() const {
    const int most = tries_eigenbasis() ? 12 : 22;
    return !options.needs_dynamic_size() && occupancies() >= 2 && state_size() <= most &&
           !layout().has_circuit() && plan.windows.size() == 1;
  }

  // The rough number of multiplications in a step.
  double step_work() const {
    return std::pow(states(), 2) + (plain_mean() ? 50 : 2 * std::pow(state_size(), 3) + 200);
  }

  // The rough size of so many padded matrices and a few vectors, as in one table or one step of the tape.
  std::size_t bytes(int matrices) const {
    const std::size_t size = states() + instrument_states();
    const std::size_t width = size <= 4 ? 4 : (size + 7) / 8 * 8;
    return (matrices * size + 6) * width * sizeof(double);
  }

  // The rough size of the tables of a window, and of the terms and squares that they are built from. An
  // amplifier assembles further tables for each interval.
  std::size_t table_bytes() const {
    const std::size_t tables =
        std::size_t(plan.slots) + 32 + Cell::nodes * plan.most_cells + (plain_average() ? 0 : plan.intervals);
    return tables * bytes(table_matrices());
  }

 private:
  int table_matrices() const { return (options.method == Method::logit ? 3 : 2) + layout().lowpass_states(); }

  // Behind a circuit even the gains depend on the data, through the voltage.
  Options for_circuit(Options given) const {
    if (!layout().has_circuit()) return given;
    require(given.method != Method::trust && !given.needs_dynamic_size(),
            "this method cannot have a circuit");
    require(given.halvings >= 0 && given.halvings <= 16, "halvings is out of range");
    given.shortcuts = false;
    return given;
  }

  Plan make_plan(std::size_t cache_bytes) const {
    validate(scheme);
    validate(layout(), scheme);
    for (const Sweep& sweep : layout().sweeps) require(sweep.current.data, "layout: a sweep has no currents");
    require(options.method != Method::logit || instrument_states() == 0,
            "the method logit takes no low-pass filter and no coloured noise");
    // A block's tape should stay in the second-level cache. But each block enters the eigenbasis anew, which
    // takes as long as K / 2 steps there.
    const std::size_t tape_bytes = tries_eigenbasis() ? 16 << 20 : 256 << 10;
    const auto block_length = std::clamp<std::size_t>(tape_bytes / bytes(1), 8, 256);
    const auto slots_in = [&](std::size_t memory) {
      return int(std::clamp<std::size_t>(memory / bytes(table_matrices()), 16, 1 << 24));
    };
    const int capacity = slots_in(cache_bytes), most_cells = capacity / Cell::nodes;
    const double tolerance = options.rough ? 1e-4 : 3e-8;
    // Interpolated tables are cheaper to build again than to fetch from main memory, unless they are used
    // many times. So their windows are small enough for the second-level cache.
    const auto pieces = std::int64_t(layout().piece_level.size());
    if (options.interpolates() && pieces > slots_in(2 << 20) &&
        layout().run_length.size() <= 2 * std::size_t(layout().distinct_intervals()) &&
        (options.method == Method::mean || layout().intervals() < 4 * pieces)) {
      Plan small(layout(), !plain_average(), std::min(capacity, slots_in(192 << 10)), int(block_length));
      if (small.use_grid(most_cells, tolerance) > 0.5) return small;
    }
    Plan large(layout(), !plain_average(), capacity, int(block_length));
    if (options.interpolates()) large.use_grid(most_cells, tolerance);
    return large;
  }
};

// Calls f with a number of states, from 2 to largest_fixed_size, as a compile-time constant.
template <int K = 2, class F>
auto with_fixed_size(int states, const F& f) {
  if constexpr (K < largest_fixed_size)
    if (states > K) return with_fixed_size<K + 1>(states, f);
  return f(std::integral_constant<int, K>{});
}

// What the tables are built for, which may decide how.
enum class Purpose { value, gradient, trace };

// A log-likelihood, with the numbers of intervals in which the update rule held back, an observation was
// rejected, the variance was raised to its floor, or the search of Method::logit did not converge.
struct Tally {
  double loglik = 0;
  std::int64_t clamped = 0, rejected = 0, floored = 0, unconverged = 0;

  Tally& operator+=(const Tally& other) {
    loglik += other.loglik;
    clamped += other.clamped;
    rejected += other.rejected;
    floored += other.floored;
    unconverged += other.unconverged;
    return *this;
  }
};

// A belief as plain arrays, for filtering a sweep in chunks. An empty one means the start of a sweep.
struct PlainBelief {
  std::vector<double> occupancy, unconditioned;  // (K)
  std::vector<double> covariance;                // (K, K)
  // The mean of the instrument's r states, and their covariance with the occupancies and with each other.
  std::vector<double> instrument_mean{};        // (r)
  std::vector<double> instrument_covariance{};  // (r, K + r)
};

inline void require_sizes(const PlainBelief& belief, std::size_t K, std::size_t r) {
  require(belief.occupancy.size() == K && belief.unconditioned.size() == K &&
              belief.covariance.size() == K * K && belief.instrument_mean.size() == r &&
              belief.instrument_covariance.size() == r * (K + r),
          "belief: wrong number of states");
}

// Where the filter writes what it found in each of n intervals.
struct Trace {
  // Each is (n). open_noise and instrument_noise are components of the variance. Behind an amplifier they
  // take time to find, so the two may be null.
  double *mean, *variance, *open_noise, *instrument_noise, *loglik, *alpha, *inflation;
  bool *rejected, *converged;  // (n)
  double* occupancy;           // (n, K)
  double* covariance;          // (n, K, K), or null
  double *sample_noise = nullptr, *slow_noise = nullptr,
         *rising_noise = nullptr;  // components of instrument_noise: (n), or null
  double* voltage = nullptr;       // behind a circuit, the membrane's mean: (n), or null
};

// Where one interval of a Trace lies.
struct Position {
  std::int64_t row;
  int window, slot;
  int start_level;  // of the sweep, in its first interval, and -1 in the others
  bool observed;
};

}  // namespace macroir
