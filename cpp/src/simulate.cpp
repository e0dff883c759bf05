#include "macroir/simulate.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "macroir/runtime/parallel.hpp"
#include "macroir/simulation/cell.hpp"
#include "macroir/simulation/recorder.hpp"

namespace macroir {
namespace {

using simulation::Random;

// make_channels(kinetics, sweep, random, interrupt) gives the source of one sweep's current.
template <class MakeChannels>
void record_sweeps(const Scheme& scheme, const Layout& layout, const double* parameters, std::uint64_t seed,
                   double* current, int threads, Interrupt& interrupt, const MakeChannels& make_channels) {
  validate(scheme);
  validate(layout, scheme);
  std::vector<double*> starts{current};
  for (const Sweep& sweep : layout.sweeps) starts.push_back(starts.back() + sweep.current.size);

  parallel_for(layout.sweeps.size(), threads, interrupt, [&](std::int64_t index, Interrupt& task_interrupt) {
    const Denormals arithmetic(Denormals::flush);
    const Sweep& sweep = layout.sweeps[index];
    Random random(seed, int(index));
    Kinetics kinetics(scheme, layout.stimuli);
    kinetics.set_parameters(parameters);
    auto channels = make_channels(kinetics, index, random, task_interrupt);
    simulation::Recorder recorder(kinetics, layout, sweep.start_level, channels, random, task_interrupt);
    std::int64_t i = 0;
    for (std::int64_t run = sweep.first_run; run < sweep.end_run; ++run) {
      for (const std::int64_t end = i + layout.run_length[run]; i < end; ++i) {
        double recorded = 0;
        if (sweep.current.data) sweep.current.read(i, 1, &recorded);
        starts[index][i] = recorder.interval(layout.run_interval[run], !std::isnan(recorded));
      }
    }
  });
}

}  // namespace

void simulate(const Scheme& scheme, const Layout& layout, const double* parameters, std::uint64_t seed,
              double* current, int threads, Interrupt& interrupt) {
  if (layout.has_circuit())
    return record_sweeps(
        scheme, layout, parameters, seed, current, threads, interrupt,
        [&](Kinetics& kinetics, std::int64_t sweep, Random& random, Interrupt& task_interrupt) {
          return simulation::Cell(kinetics, layout, layout.sweeps[sweep].start_level, random, task_interrupt);
        });
  record_sweeps(scheme, layout, parameters, seed, current, threads, interrupt,
                [&](Kinetics& kinetics, std::int64_t sweep, Random& random, Interrupt& task_interrupt) {
                  return simulation::Patch(kinetics, layout.sweeps[sweep].start_level, random,
                                           task_interrupt);
                });
}

void record_paths(const Scheme& scheme, const Layout& layout, const double* parameters,
                  const std::vector<Path>& paths, std::uint64_t seed, double* current, Interrupt& interrupt) {
  require(paths.size() == layout.sweeps.size(), "paths: one for each sweep");
  for (const Path& path : paths) {
    require(!path.states.empty() && path.times.size() >= path.states.size() &&
                std::is_sorted(path.times.begin(), path.times.end()),
            "paths: each state needs a time, in order");
    for (int state : path.states)
      require(state >= 0 && state < scheme.states(), "paths: a state is out of range");
  }
  record_sweeps(scheme, layout, parameters, seed, current, 1, interrupt,
                [&](Kinetics& kinetics, std::int64_t sweep, Random&, Interrupt&) {
                  return simulation::OneChannel(kinetics, paths[sweep]);
                });
}

}  // namespace macroir
