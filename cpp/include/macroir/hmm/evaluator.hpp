// Runs the switching filter over sweeps, forwards and backwards.
//
// A backward pass needs every step's frame. The forward pass keeps only the belief before each block of
// samples, and a block is run again just before it is reversed.
#pragma once

#include <memory>

#include "macroir/filter/evaluator.hpp"
#include "macroir/hmm/sized_step.hpp"
#include "macroir/kinetics/initial.hpp"

namespace macroir {

class HmmEvaluator : public Workspace {
 public:
  HmmEvaluator(const HmmProblem& problem, const std::vector<std::int64_t>& run_end)
      : problem_(problem),
        run_end_(run_end),
        kinetics_(problem.scheme, problem.layout.stimuli),
        initial_(problem.scheme) {}

  std::size_t bytes() const override {
    return (frames_.capacity() + checkpoints_.capacity()) * sizeof(Lanes) + (tables_ ? tables_->bytes() : 0);
  }

  void set_parameters(const double* parameters) {
    kinetics_.set_parameters(parameters);
    initial_.forget();
    const double channels = kinetics_[problem_.scheme.channels];
    if (!tables_ || channels != patch().channels) set_channels(channels);
    tables_->forget();
  }

  const hmm::Patch& patch() const { return tables_->patch(); }

  // Throws if the model is invalid at some level of the stimuli.
  void check() {
    for (int level = 0; level < problem_.layout.levels; ++level) kinetics_.set_level(level);
    for (const Sweep& sweep : problem_.layout.sweeps) initial_.occupancy(kinetics_, sweep.start_level);
  }

  // The log-likelihood of the sweeps [first, end). `gradient` may be null.
  double sweeps(int first, int end, double* gradient, Interrupt& interrupt) {
    step_ = (two_levels_ ? two_levels_ : by_level_).get();
    double total = 0;
    for (int sweep = first; sweep < end; ++sweep)
      total += gradient ? with_gradient(sweep, interrupt) : forward(sweep, interrupt, [](auto&&...) {});
    if (gradient) {
      tables_->finish_rev(interrupt);
      kinetics_.set_parameters_rev(gradient);
      for (int p = 0; p < problem_.scheme.program.parameters; ++p)
        if (!std::isfinite(gradient[p])) throw Failure(Cause::gradient, gradient[p], -1, p);
    }
    return total;
  }

  // Both write their results at the sweep's place among all the samples.
  double trace(int sweep, const HmmTrace& trace, Interrupt& interrupt) {
    step_ = by_level_.get();
    return forward(sweep, interrupt, [&](const Visit& at, double loglik) {
      const std::int64_t row = first_row(sweep) + at.index;
      trace.loglik[row] = loglik;
      write_prediction(at, trace, row, interrupt);
      write_occupancy(at.frame.belief, trace.occupancy + row * problem_.scheme.states());
    });
  }

  double smooth(int sweep, double* probabilities, Interrupt& interrupt) {
    step_ = by_level_.get();
    std::vector<Lanes> beta(step_->belief_size(), Lanes(1));
    return backward(sweep, interrupt, [&](const Visit& at) {
      step_->smooth(tables_->table(at.interval, interrupt), at.before, at.frame, beta.data(),
                    probabilities + (first_row(sweep) + at.index) * patch().levels());
    });
  }

 private:
  struct Visit {
    std::int64_t index;  // within the sweep
    int interval;        // whose table leads to the sample
    hmm::Sample sample;
    const Lanes* before;
    hmm::Frame frame;
  };

  // The sizes end with 0, which stands for any.
  template <class Arrangement, int N, int... others>
  std::unique_ptr<hmm::Step> make_step() const {
    if constexpr (N > 0) {
      if constexpr (is_fallback)
        return make_step<Arrangement, 0>();
      else if (tables_->size() != N)
        return make_step<Arrangement, others...>();
    }
    if constexpr (N == 0 || !is_fallback) return std::make_unique<hmm::SizedStep<N, Arrangement>>(*tables_);
  }

  void set_channels(double channels) {
    if (channels != std::round(channels) || channels > problem_.most_channels)
      throw Failure(Cause::whole_channels, channels);
    const int N = int(channels),
              classes = *std::max_element(problem_.classes.begin(), problem_.classes.end()) + 1;
    const double states = hmm::Counts::number(problem_.scheme.states(), N),
                 levels = hmm::Counts::number(classes, N);
    if (states > HmmProblem::most_patch_states || levels > HmmProblem::most_levels)
      throw Failure(Cause::patch_states, states, -1, std::int64_t(std::min(levels, 1e18)), N);
    tables_ = std::make_unique<hmm::Tables>(problem_, kinetics_, N);
    by_level_ = problem_.marks ? make_step<hmm::ByLevel<3>, 1, 4, 5, 8, 0>()
                               : make_step<hmm::ByLevel<1>, 1, 4, 5, 0>();
    two_levels_ = levels == 2 && problem_.marks ? make_step<hmm::TwoLevels, 1, 4, 5, 8, 0>() : nullptr;
  }

  std::int64_t first_row(int sweep) const {
    const std::int64_t run = problem_.layout.sweeps[sweep].first_run;
    return run ? run_end_[run - 1] : 0;
  }

  // Short enough for the frames to stay in the second-level cache, unless that takes too many checkpoints.
  std::int64_t block_length(std::int64_t samples) const {
    const double frame = double(step_->frame_size() * sizeof(Lanes));
    const double beliefs = double(samples) * double(step_->belief_size() * sizeof(Lanes));
    return std::int64_t(std::max({4.0, 2e5 / frame, std::min(beliefs / 3e7, std::sqrt(beliefs / frame))}));
  }

  // Reads `count` samples from `first` on into visits_. `centre` is that of the belief before them.
  void read(int sweep, std::int64_t first, std::int64_t count, double centre) {
    const Layout& layout = problem_.layout;
    currents_.resize(count);
    visits_.resize(count);
    layout.sweeps[sweep].current.read(first, int(count), currents_.data());
    // Behind a filter, a sample is read at the start of its row, and so follows the span of the row before.
    const std::int64_t lag = !layout.lowpass.empty(), row = first_row(sweep) + first - lag;
    auto run = std::upper_bound(run_end_.begin(), run_end_.end(), row);
    for (std::int64_t i = 0; i < count; ++i) {
      if (row + i >= *run) ++run;
      const bool observed = !std::isnan(currents_[i]);
      Visit& visit = visits_[i];
      visit.index = first + i;
      visit.interval = first + i < lag ? hmm::Tables::instant : layout.run_interval[run - run_end_.begin()];
      visit.sample = {observed, centre, observed ? currents_[i] : centre};
      centre = visit.sample.centre;
    }
  }

  // Runs the samples of visits_ from a belief, in so many frames that are used in turn.
  template <class Each>
  void run(int sweep, const Lanes* belief, std::size_t frames, Interrupt& interrupt, const Each& each) {
    const std::size_t size = step_->frame_size();
    frames_.resize(std::max(frames_.size(), frames * size));
    const hmm::Table* table = nullptr;
    for (std::size_t i = 0; i < visits_.size(); ++i) {
      Visit& at = visits_[i];
      if (i == 0 || at.interval != visits_[i - 1].interval) table = &tables_->table(at.interval, interrupt);
      at.before = i ? visits_[i - 1].frame.belief : belief;
      at.frame = step_->frame(&frames_[(i < frames ? i : i % 2) * size]);
      const double loglik = step_->forward(*table, at.sample, at.before, at.frame);
      if (!std::isfinite(loglik)) throw Failure(Cause::not_finite, loglik, -1, sweep, at.index);
      each(at, loglik);
    }
    interrupt.tick(double(visits_.size()) * (30.0 * size + patch().size() * patch().width()));
  }

  // Calls each(visit, log-likelihood) for every sample. With `keep`, it leaves every block's checkpoint.
  template <class Each>
  double forward(int sweep, Interrupt& interrupt, const Each& each, bool keep = false) {
    const Sweep& its = problem_.layout.sweeps[sweep];
    const std::int64_t samples = its.current.size, length = block_length(samples);
    const std::size_t size = step_->belief_size(), blocks = keep ? (samples + length - 1) / length : 0;
    checkpoints_.resize((blocks + 1) * size);
    centres_.resize(blocks + 1);
    std::fill_n(checkpoints_.begin(), size, Lanes(0));
    const double* const occupancy = initial_.occupancy(kinetics_, its.start_level).data();
    kinetics_.set_level(its.start_level);
    centres_[0] = kinetics_[problem_.scheme.baseline];
    tables_->start(occupancy, its.start_level, centres_[0], &checkpoints_[step_->unchanged * patch().width()],
                   interrupt);
    // Kahan's sum of the blocks, so that round-off does not grow with their number.
    double total = 0, lost = 0;
    for (std::int64_t first = 0, block = 0; first < samples; first += length, block += keep) {
      double sum = -lost;
      read(sweep, first, std::min(length, samples - first), centres_[block]);
      run(sweep, &checkpoints_[block * size], 2, interrupt, [&](const Visit& at, double loglik) {
        sum += loglik;
        each(at, loglik);
      });
      std::copy_n(visits_.back().frame.belief, size, &checkpoints_[(block + keep) * size]);
      centres_[block + keep] = visits_.back().sample.centre;
      lost = ((total + sum) - total) - sum;
      total += sum;
    }
    return total;
  }

  // Calls each(visit) for every sample, from the last to the first.
  template <class Each>
  double backward(int sweep, Interrupt& interrupt, const Each& each) {
    const auto nothing = [](auto&&...) {};
    const double total = forward(sweep, interrupt, nothing, true);
    const std::int64_t samples = problem_.layout.sweeps[sweep].current.size, length = block_length(samples);
    for (std::int64_t block = std::int64_t(centres_.size()) - 1; block-- > 0;) {
      read(sweep, block * length, std::min(length, samples - block * length), centres_[block]);
      run(sweep, &checkpoints_[block * step_->belief_size()], visits_.size(), interrupt, nothing);
      std::for_each(visits_.rbegin(), visits_.rend(), each);
    }
    return total;
  }

  double with_gradient(int sweep, Interrupt& interrupt) {
    std::vector<Lanes> bar(step_->belief_size(), Lanes(0));
    const double total = backward(sweep, interrupt, [&](const Visit& at) {
      hmm::Table& table_bar = tables_->adjoint(at.interval, interrupt);
      step_->reverse(tables_->table(at.interval, interrupt), at.sample, at.before, at.frame, bar.data(),
                     table_bar);
    });
    const int level = problem_.layout.sweeps[sweep].start_level;
    std::vector<double> occupancy_bar(problem_.scheme.states());
    tables_->start_rev(initial_.occupancy(kinetics_, level).data(), level,
                       &bar[step_->unchanged * patch().width()], occupancy_bar.data(), interrupt);
    initial_.occupancy_rev(kinetics_, occupancy_bar.data());
    return total;
  }

  // The moments of the mixture of the pairs, and its distribution at the sample.
  void write_prediction(const Visit& at, const HmmTrace& trace, std::int64_t row, Interrupt& interrupt) {
    const double noise = tables_->table(at.interval, interrupt).added[0].get(0);
    double total = 0, mean = 0, square = 0, steady = 0, steady_total = 0, below = 0, above = 0;
    for (int l = 0; l < patch().levels(); ++l) {
      for (int mark = 0; mark < step_->rows; ++mark) {
        if (patch().get(at.before + mark * patch().width(), l, 0) == 0) continue;
        for (int end = 0; end < patch().levels(); ++end) {
          const Lanes* const pair = step_->pair(at.frame, l, end / Lanes::size, mark);
          const int lane = end % Lanes::size;
          if (pair[hmm::per_weight].get(lane) == 0) continue;
          const double w = pair[hmm::weight].get(lane), delta = pair[hmm::error].get(lane);
          const double v = pair[hmm::pair_scalars + tables_->size()].get(lane) + noise;
          total += w;
          mean -= w * delta;
          square += w * (v + delta * delta);
          steady += w * v * (end == l);
          steady_total += w * (end == l);
          if (!trace.tail) continue;
          const double beyond = std::erfc(std::abs(delta) / std::sqrt(2 * v)) / 2;
          above += w * (delta > 0 ? beyond : 1 - beyond);
          below += w * (delta > 0 ? 1 - beyond : beyond);
        }
      }
    }
    trace.mean[row] = at.sample.centre + mean / total;
    trace.variance[row] = square / total - (mean / total) * (mean / total);
    trace.steady_variance[row] = steady_total > 0 ? steady / steady_total : 0;
    if (trace.tail) trace.tail[row] = at.sample.observed ? (above < below ? above : -below) / total : NAN;
  }

  void write_occupancy(const Lanes* belief, double* occupancy) const {
    const int K = problem_.scheme.states(), N = patch().channels;
    std::fill_n(occupancy, K, 0.0);
    for (int l = 0; l < patch().levels(); ++l) {
      for (int k = 0; k < int(patch().members[l].size()); ++k) {
        double p = 0;
        for (int mark = 0; mark < step_->rows; ++mark) p += step_->probability(belief, l, mark, k);
        for (int i = 0; i < K; ++i) occupancy[i] += p * patch().states.ways[N][patch().members[l][k]][i] / N;
      }
    }
  }

  const HmmProblem& problem_;
  const std::vector<std::int64_t>& run_end_;
  Kinetics kinetics_;
  Initial initial_;
  std::unique_ptr<hmm::Tables> tables_;
  std::unique_ptr<hmm::Step> by_level_, two_levels_;
  hmm::Step* step_ = nullptr;  // the one in use
  std::vector<Lanes> frames_, checkpoints_;
  std::vector<double> centres_, currents_;
  std::vector<Visit> visits_;
};

}  // namespace macroir
