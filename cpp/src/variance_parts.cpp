#include "macroir/observation/variance_parts.hpp"

namespace macroir {

struct VarianceParts::Part {
  Noise noise;
  Instrument instrument;
  std::vector<Instrument::Tables> tables;
  Belief<S> belief;  // D is the part's X

  Part(Noise noise_, const Problem& problem, Kinetics& kinetics, const StateSizes& sizes,
       const Belief<S>& blank)
      : noise(noise_),
        instrument(problem, kinetics, sizes, noise),
        tables(problem.plan.intervals, Instrument::Tables(sizes)),
        belief(blank) {}
};

VarianceParts::VarianceParts(const Problem& problem, Kinetics& kinetics, const StateSizes& sizes,
                             const Belief<S>& blank)
    : kinetics_(kinetics), n_(sizes), forecast_(n_.size), scratch_(n_.size) {
  const Scheme& scheme = problem.scheme;
  const std::pair<Noise, bool> sources[] = {{Noise::open_channel, n_.occupancies > 0},
                                            {Noise::uncorrelated, true},
                                            {Noise::sample, scheme.sample_noise >= 0},
                                            {Noise::slow, !scheme.slow_noise.empty()},
                                            {Noise::rising, !scheme.rising_noise.empty()}};
  for (const auto& [noise, present] : sources)
    if (present) parts_.emplace_back(noise, problem, kinetics, sizes, blank);
}

VarianceParts::~VarianceParts() = default;

void VarianceParts::build(int window, Interrupt& interrupt) {
  for (Part& part : parts_) {
    part.instrument.build(window, interrupt);
    for (int k = 0; k < part.instrument.intervals(); ++k) part.tables[k].assign(part.instrument.tables(k));
  }
}

void VarianceParts::start(const double* occupancy, int level) {
  for (Part& part : parts_) part.instrument.start(occupancy, level, part.belief);
}

void VarianceParts::step(int interval, const double* m, const PaddedVector& gain, const Trace& out,
                         std::int64_t row) {
  const double N = kinetics_[kinetics_.scheme().channels];
  const auto add = [row](double* column, double variance) {
    if (column) column[row] += variance;
  };
  for (double* column :
       {out.open_noise, out.instrument_noise, out.sample_noise, out.slow_noise, out.rising_noise})
    if (column) column[row] = 0;
  for (Part& part : parts_) {
    std::copy_n(m, n_.occupancies, part.belief.mu.data());
    predict(n_, part.belief, part.tables[interval], N, Options{}, forecast_, scratch_);
    mirror_filter_rows(n_, part.belief);
    const double variance = forecast_.variance;
    scratch_.a = variance / 2 * gain - forecast_.g;
    add_outer(part.belief.D, scratch_.a, gain, N);
    add_outer(part.belief.D, gain, scratch_.a, N);

    add(part.noise == Noise::open_channel ? out.open_noise : out.instrument_noise, variance);
    if (part.noise == Noise::sample) add(out.sample_noise, variance);
    if (part.noise == Noise::slow) add(out.slow_noise, variance);
    if (part.noise == Noise::rising) add(out.rising_noise, variance);
  }
}

}  // namespace macroir
