#include "macroir/observation/variance_components.hpp"

namespace macroir {

struct VarianceComponents::Component {
  Noise noise;
  Instrument instrument;
  std::vector<Instrument::Tables> tables;
  Belief<S> belief;  // D is the component's X

  Component(Noise noise_, const Problem& problem, Kinetics& kinetics, const StateSizes& sizes,
            const Belief<S>& blank)
      : noise(noise_),
        instrument(problem, kinetics, sizes, noise),
        tables(problem.plan.intervals, Instrument::Tables(sizes)),
        belief(blank) {}
};

VarianceComponents::VarianceComponents(const Problem& problem, Kinetics& kinetics, const StateSizes& sizes,
                                       const Belief<S>& blank)
    : kinetics_(kinetics), n_(sizes), forecast_(n_.size), scratch_(n_.size) {
  const Scheme& scheme = problem.scheme;
  const std::pair<Noise, bool> sources[] = {{Noise::open_channel, n_.occupancies > 0},
                                            {Noise::uncorrelated, true},
                                            {Noise::sample, scheme.sample_noise >= 0},
                                            {Noise::slow, !scheme.slow_noise.empty()},
                                            {Noise::rising, !scheme.rising_noise.empty()}};
  for (const auto& [noise, present] : sources)
    if (present) components_.emplace_back(noise, problem, kinetics, sizes, blank);
}

VarianceComponents::~VarianceComponents() = default;

void VarianceComponents::build(int window, Interrupt& interrupt) {
  for (Component& component : components_) {
    component.instrument.build(window, interrupt);
    for (int k = 0; k < component.instrument.intervals(); ++k)
      component.tables[k].assign(component.instrument.tables(k));
  }
}

void VarianceComponents::start(const double* occupancy, int level) {
  for (Component& component : components_) component.instrument.start(occupancy, level, component.belief);
}

void VarianceComponents::step(int interval, const double* m, const PaddedVector& gain, const Trace& out,
                              std::int64_t row) {
  const double N = kinetics_[kinetics_.scheme().channels];
  const auto add = [row](double* column, double variance) {
    if (column) column[row] += variance;
  };
  for (double* column :
       {out.open_noise, out.instrument_noise, out.sample_noise, out.slow_noise, out.rising_noise})
    if (column) column[row] = 0;
  for (Component& component : components_) {
    std::copy_n(m, n_.occupancies, component.belief.mu.data());
    predict(n_, component.belief, component.tables[interval], N, Options{}, forecast_, scratch_);
    mirror_filter_rows(n_, component.belief);
    const double variance = forecast_.variance;
    scratch_.a = variance / 2 * gain - forecast_.g;
    add_outer(component.belief.D, scratch_.a, gain, N);
    add_outer(component.belief.D, gain, scratch_.a, N);

    add(component.noise == Noise::open_channel ? out.open_noise : out.instrument_noise, variance);
    if (component.noise == Noise::sample) add(out.sample_noise, variance);
    if (component.noise == Noise::slow) add(out.slow_noise, variance);
    if (component.noise == Noise::rising) add(out.rising_noise, variance);
  }
}

}  // namespace macroir
