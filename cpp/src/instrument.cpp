#include "macroir/observation/instrument.hpp"

#include "macroir/observation/lowpass_spans.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir {
namespace {

Moments moments_for(const Options& options, Noise noise) {
  if (options.method == Method::mean) return Moments::mean;
  return noise == Noise::all            ? Moments::variance
         : noise == Noise::open_channel ? Moments::open_noise
                                        : Moments::mean;
}

std::unique_ptr<ChannelMoments> make_moments(const Problem& problem, Kinetics& kinetics,
                                             const LowPass& lowpass, Moments moments) {
  const int K = problem.states();
  if (lowpass.states > 0) return std::make_unique<LowPassMoments>(problem.plan, kinetics, lowpass, moments);
  if (K < 2 || K > largest_fixed_size)
    return std::make_unique<IntegralMoments<Shape<Dynamic>>>(problem.plan, kinetics, moments);
  return with_fixed_size(
      K, [&](auto size) { return make_fixed_integral_moments<size()>(problem.plan, kinetics, moments); });
}

}  // namespace

Instrument::Instrument(const Problem& problem, Kinetics& kinetics, const StateSizes& sizes, Noise noise)
    : problem_(problem),
      scheme_(problem.scheme),
      kinetics_(kinetics),
      n_(sizes),
      chosen_(noise),
      lowpass_(problem.layout()),
      channels_(make_moments(problem, kinetics, lowpass_, moments_for(problem.options, noise))),
      noise_(problem.plan.noise_slots, kinetics, lowpass_, noise),
      unit_white_(unit_white_covariance(lowpass_)),
      tables_(n_),
      channel_bar_(n_.channel_states, n_.filter + 1, moments_for(problem.options, noise)),
      occupancy_bar_(S::vector(n_.channel_states)) {}

Instrument::~Instrument() = default;

void Instrument::build(int window, Interrupt& interrupt) {
  window_ = &problem_.plan.windows[window];
  channels_->build(window_->channels, interrupt);
  if (std::exchange(version_, kinetics_.version()) != kinetics_.version()) {
    noise_built_ = -1;
    noise_seeded_ = false;
  }
  if (noise_built_ == window_->noise) return;
  finish_noise(interrupt);
  noise_built_ = -1;  // in case building fails
  noise_.build(problem_.plan.noises[window_->noise], interrupt);
  noise_built_ = window_->noise;
}

void Instrument::zero_adjoints() {
  channels_->zero_adjoints(window_->channels);
  if (!std::exchange(noise_seeded_, true)) noise_.zero_adjoints(problem_.plan.noises[noise_built_]);
}

void Instrument::build_rev(Interrupt& interrupt) { channels_->build_rev(window_->channels, interrupt); }

void Instrument::finish_noise(Interrupt& interrupt) {
  if (std::exchange(noise_seeded_, false)) noise_.build_rev(problem_.plan.noises[noise_built_], interrupt);
}

void Instrument::finish_rev(Interrupt& interrupt) {
  channels_->finish_rev(interrupt);
  finish_noise(interrupt);
}

// One over the interval's number of samples.
double Instrument::per_sample(int interval) const {
  return reciprocal_duration(window_->lengths[interval]) *
         (n_.filter ? 1 : problem_.layout().sample_interval);
}

// An interval's tables are linear in the spans of the channels and of the noise. This calls link(entry of the
// tables, entry of a span, weight) for every term, so that it serves both tables() and its reverse. The sum
// of the samples starts each interval at zero and is then observed, so it needs no place in the state vector.
template <class Target, class Channel, class Noises, class Link>
void Instrument::for_each_link(int interval, Target& x, Channel& channel, Noises& noise,
                               const Link& link) const {
  const int K = n_.channel_states, z = n_.occupancies, p = n_.filter, r = n_.instrument, width = n_.width();
  const double N = channels(), c = reciprocal_duration(window_->lengths[interval]);
  const double floor = chosen_ == Noise::all ? instrument_variance_floor : 0;
  // ChannelSpan gives the layout of T and R. Their columns are the K channel states, the p states of the
  // low-pass filter, and the sum. In the state vector the instrument starts at z, and in a NoiseSpan the sum
  // is at r.
  auto &T = channel.T, &R = channel.R;
  const int sum = K + p, baseline = K + p + 1;  // the last column of T and R, and the last row of T
  for (int i = 0; i < K; ++i) {
    for (int j = 0; j < sum; ++j) link(z ? x.P(i, j) : x.channels(i, j), T(i, j), 1);
    link(z ? x.gamma[i] : x.channels(i, sum), T(i, sum), c);
  }
  for (int a = 0; a < p; ++a) link(x.drift[z + a], T(baseline, K + a), 1 / N);
  link(x.baseline, T(baseline, sum), c);

  for (int i = 0; i < K && R.size() > 0; ++i) {
    for (int a = 0; a < p; ++a) {
      for (int j = 0; j < sum; ++j) link(x.channel_noise(i, a * width + j), R(a * K + i, j), 1);
      for (int b = 0; b < p; ++b) link(x.channel_noise(i, b * width + K + a), R(a * K + i, K + b), 1);
      link(x.G(i, K + a), R(a * K + i, sum), c);
      link(x.floor, R(a * K + i, K + a), 2 * floor * N);
    }
    for (int j = 0; j < sum; ++j) link(x.G(i, j), R(p * K + i, j), c);
    link(x.h[i], R(p * K + i, sum), 2 * c * c);
    link(x.floor, R(p * K + i, sum), 2 * variance_floor * N * c * c);
  }

  for (int a = 0; a < r; ++a) {
    for (int b = 0; b < r; ++b) {
      link(x.P(z + a, z + b), noise.E(a, b), 1);
      link(x.instrument_noise[a * width + z + b], noise.W(a, b), 1 / N);
    }
    link(x.gamma[z + a], noise.E(a, r), c);
    link(x.coupling[z + a], noise.W(a, r), c / N);
  }
  for (int a = 0; a < p; ++a) link(x.floor, noise.W(a, a), floor);
  link(x.noise, noise.W(r, r), c * c);
}

const Instrument::Tables& Instrument::tables(int interval) {
  tables_.set_zero();
  tables_.P.diagonal().segment(n_.occupancies, n_.instrument).setOnes();
  if (includes(chosen_, Noise::uncorrelated)) tables_.noise = kinetics_[scheme_.constant_noise];
  if (includes(chosen_, Noise::sample) && scheme_.sample_noise >= 0)
    tables_.noise += kinetics_[scheme_.sample_noise] * per_sample(interval);
  for_each_link(interval, tables_, channels_->span(window_->channels.intervals[interval]),
                noise_.tables()[window_->noise_slots[interval]],
                [](double& entry, double source, double weight) { entry += weight * source; });
  return tables_;
}

void Instrument::tables_rev(int interval, const Tables& bar) {
  const int noise_slot = window_->noise_slots[interval];
  channel_bar_.set_zero();
  for_each_link(
      interval, bar, channel_bar_, noise_.adjoints()[noise_slot],
      [](double entry_bar, double& source_bar, double weight) { source_bar += weight * entry_bar; });
  channels_->add_adjoint(window_->channels.intervals[interval], channel_bar_);
  kinetics_.bar(scheme_.constant_noise) += bar.noise;
  if (scheme_.sample_noise >= 0) kinetics_.bar(scheme_.sample_noise) += bar.noise * per_sample(interval);

  // Some of the weights depend on N: three tables are divided by it, and the channels' share of the floor
  // grows with it.
  const Tables& x = tables(interval);
  const double noise_floor =
      instrument_variance_floor * noise_.tables()[noise_slot].W.diagonal().head(n_.filter).sum();
  const double divided =
      dot(x.drift, bar.drift) + dot(x.coupling, bar.coupling) + x.instrument_noise.dot(bar.instrument_noise);
  kinetics_.bar(scheme_.channels) += (bar.floor * (x.floor - noise_floor) - divided) / channels();
}

// Each channel has always passed the current γᵢ of its state, so the low-pass filter has settled to r times
// the total current, where r is LowPass::steady. The open-channel noise is more white noise. With ḡ = μᵀγ:
//
//     z/N = r (ḡ + baseline/N)      Cov(μ, z) = (μ ∘ (γ − ḡ)) rᵀ
//     Cov(z)/N = μᵀ(γ − ḡ)² rrᵀ + μᵀs · unit_white + (the noises' stationary covariance)/N
void Instrument::start(const double* mu, int level, Belief<S>& belief) {
  const int K = n_.channel_states, z = n_.occupancies, p = n_.filter, r = n_.instrument;
  const double N = channels();
  const PaddedVector& steady = lowpass_.steady;
  kinetics_.set_level(level);
  belief.set_zero();
  std::copy_n(mu, z, belief.mu.data());
  if (z && chosen_ == Noise::all) macroir::start(belief);
  std::copy_n(mu, K, belief.unconditioned.data());

  double mean = 0, variance = 0, open = 0;
  for (int i = 0; i < K; ++i) mean += mu[i] * kinetics_[scheme_.currents[i]];
  for (int i = 0; i < z; ++i) {
    if (includes(chosen_, Noise::open_channel)) open += mu[i] * kinetics_[scheme_.open_noise[i]];
    if (chosen_ != Noise::all) continue;
    const double excess = kinetics_[scheme_.currents[i]] - mean;
    variance += mu[i] * excess * excess;
    for (int a = 0; a < p; ++a) belief.D(i, z + a) = belief.D(z + a, i) = mu[i] * excess * steady[a];
  }
  belief.D.block(z, z, r, r) = noise_.tables()[0].W.topLeftCorner(r, r) / N;
  for (int a = 0; a < p; ++a) {
    belief.mu[z + a] = steady[a] * (mean + kinetics_[scheme_.baseline] / N);
    for (int b = 0; b < p; ++b)
      belief.D(z + a, z + b) += variance * steady[a] * steady[b] + open * unit_white_(a, b);
  }
}

const double* Instrument::start_rev(const Belief<S>& belief, int level, const Belief<S>& bar) {
  const int K = n_.channel_states, z = n_.occupancies, p = n_.filter, r = n_.instrument;
  const double N = channels(), *mu = occupancy(belief);
  const auto steady = lowpass_.steady.head(p);
  kinetics_.set_level(level);

  // bar.D is twice the derivative.
  double variance_bar = 0, open_bar = 0, N_bar = 0, mean = 0;
  for (int a = 0; a < r; ++a) {
    for (int b = 0; b < r; ++b) {
      const double seed = bar.D(z + a, z + b) / 2;
      noise_.adjoints()[0].W(a, b) += seed / N;
      N_bar -= seed * noise_.tables()[0].W(a, b) / (N * N);
      if (a < p && b < p) {
        variance_bar += seed * steady[a] * steady[b];
        open_bar += seed * unit_white_(a, b);
      }
    }
  }
  double mean_bar = bar.mu.segment(z, p).dot(steady);
  kinetics_.bar(scheme_.baseline) += mean_bar / N;
  kinetics_.bar(scheme_.channels) += N_bar - mean_bar * kinetics_[scheme_.baseline] / (N * N);

  occupancy_bar_.head(K) = bar.unconditioned.head(K);
  for (int i = 0; i < K; ++i) mean += mu[i] * kinetics_[scheme_.currents[i]];
  for (int i = 0; i < z; ++i) {
    const double excess = kinetics_[scheme_.currents[i]] - mean,
                 cross_bar = bar.D.row(i).segment(z, p).dot(steady);
    occupancy_bar_[i] += bar.mu[i] - bar.D.row(i).head(K).dot(belief.mu.head(K)) +
                         (cross_bar + variance_bar * excess) * excess +
                         open_bar * kinetics_[scheme_.open_noise[i]];
    kinetics_.bar(scheme_.currents[i]) += mu[i] * (cross_bar + 2 * variance_bar * excess);
    kinetics_.bar(scheme_.open_noise[i]) += mu[i] * open_bar;
    mean_bar -= mu[i] * cross_bar;
  }
  for (int i = 0; i < K; ++i) {
    occupancy_bar_[i] += mean_bar * kinetics_[scheme_.currents[i]];
    kinetics_.bar(scheme_.currents[i]) += mean_bar * mu[i];
  }
  kinetics_.set_level_rev();
  return occupancy_bar_.data();
}

void Instrument::write_covariance(const Belief<S>& belief, double* covariance) const {
  std::fill_n(covariance, n_.channel_states * n_.channel_states, 0.0);
  macroir::write_covariance(belief, n_.occupancies, problem_.options, covariance);
}

void Instrument::read(const PlainBelief& from, Belief<S>& to) const {
  const int K = n_.channel_states, z = n_.occupancies, r = n_.instrument;
  require_sizes(from, K, r);
  to.set_zero();
  if (z) read_belief(from, K, problem_.options, to);
  std::copy_n(from.unconditioned.data(), K, to.unconditioned.data());
  for (int a = 0; a < r; ++a) {
    const double* row = &from.instrument_covariance[std::size_t(a) * (K + r)];
    to.mu[z + a] = from.instrument_mean[a] / channels();
    for (int j = 0; j < z; ++j) to.D(z + a, j) = to.D(j, z + a) = row[j];
    for (int b = 0; b < r; ++b) to.D(z + a, z + b) = row[K + b] / channels();
  }
}

void Instrument::write(const Belief<S>& from, PlainBelief& to) const {
  const int K = n_.channel_states, z = n_.occupancies, r = n_.instrument;
  if (z) {
    write_belief(from, K, problem_.options, to);
  } else {
    to.occupancy.assign(occupancy(from), occupancy(from) + K);
    to.unconditioned = to.occupancy;
    to.covariance.assign(std::size_t(K) * K, 0);
  }
  to.instrument_mean.resize(r);
  to.instrument_covariance.assign(std::size_t(r) * (K + r), 0);
  for (int a = 0; a < r; ++a) {
    double* row = &to.instrument_covariance[std::size_t(a) * (K + r)];
    to.instrument_mean[a] = from.mu[z + a] * channels();
    for (int j = 0; j < z; ++j) row[j] = from.D(z + a, j);
    for (int b = 0; b < r; ++b) row[K + b] = from.D(z + a, z + b) * channels();
  }
}

}  // namespace macroir
