// Everything about a likelihood that does not depend on the parameters, and what evaluating it returns.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "options.hpp"
#include "plan.hpp"

namespace macroir {

inline constexpr int largest_fixed_size = 8;
inline constexpr std::size_t default_cache_bytes = std::size_t(32) << 20;

struct Problem {
  Scheme scheme;
  Protocol protocol;
  Options options;
  Plan plan;

  Problem(Scheme scheme_, Protocol protocol_, Options options_, std::size_t cache_bytes = default_cache_bytes)
      : scheme(std::move(scheme_)),
        protocol(std::move(protocol_)),
        options(options_),
        plan(make_plan(cache_bytes)) {}

  int states() const { return scheme.states(); }
  int parameters() const { return scheme.program.parameters; }
  int sweeps() const { return int(protocol.sweeps.size()); }
  bool fixed_size() const {
    return states() >= 2 && states() <= largest_fixed_size && !options.needs_dynamic_size();
  }

  // Roughly, for one table or one taped step: so many padded matrices and a few vectors.
  std::size_t bytes(int matrices) const {
    const std::size_t K = states(), width = K <= 4 ? 4 : (K + 7) / 8 * 8;
    return (matrices * K + 6) * width * sizeof(double);
  }

 private:
  Plan make_plan(std::size_t cache_bytes) const {
    validate(scheme);
    validate(protocol, scheme);
    for (const Sweep& sweep : protocol.sweeps)
      require(sweep.current.data, "protocol: a sweep has no currents");
    // A block's tape should stay in the second-level cache.
    const auto block_length = std::clamp<std::size_t>((std::size_t(256) << 10) / bytes(1), 8, 256);
    return {protocol,
            int(std::clamp<std::size_t>(cache_bytes / bytes(options.method == Method::logit ? 3 : 2), 16,
                                        1 << 24)),
            int(block_length)};
  }
};

struct Tally {
  double loglik = 0;
  std::int64_t clamped = 0, rejected = 0, floored = 0, unconverged = 0;

  Tally& operator+=(const Tally& other) {
    loglik += other.loglik;
    clamped += other.clamped, rejected += other.rejected, floored += other.floored,
        unconverged += other.unconverged;
    return *this;
  }
};

// A belief outside the core, for feeding a sweep in chunks. Empty means the start of a sweep.
struct PlainBelief {
  std::vector<double> occupancy, unconditioned;  // (K)
  std::vector<double> covariance;                // (K, K)
};

// Where the filter writes what it found in each of n intervals.
struct Trace {
  double *mean, *variance, *open_noise, *instrument_noise, *loglik, *alpha, *inflation;  // (n)
  bool *rejected, *converged;                                                            // (n)
  double* occupancy;                                                                     // (n, K)
  double* covariance;                                                                    // (n, K, K), or null
};

}  // namespace macroir
