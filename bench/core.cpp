// Times the core without Python. "FLOP/s" counts only the arithmetic that the equations need, without
// padding and with half of each symmetric product; "of peak" divides it by what this core was measured to do.
#include <benchmark/benchmark.h>

#include <chrono>

#include "macroir/build.hpp"
#include "macroir/hmm_likelihood.hpp"
#include "macroir/likelihood.hpp"
#include "macroir/observation/plain_average.hpp"
#include "macroir/simulate.hpp"
#include "problems.hpp"

namespace {

using namespace macroir;

// Twelve independent chains of multiply-adds keep every vector unit busy.
double measure_peak() {
  constexpr int chains = 12, steps = 1 << 20;
  double best = 0;
  for (int attempt = 0; attempt < 30; ++attempt) {
    Lanes factor = 0.5, sums[chains];
    benchmark::DoNotOptimize(factor);
    const auto a = factor.packet;
    Lanes::Packet x[chains];
    MACROIR_UNROLL for (int c = 0; c < chains; ++c) x[c] = Lanes(c).packet;
    const auto start = std::chrono::steady_clock::now();
    for (int s = 0; s < steps; ++s) MACROIR_UNROLL for (int c = 0; c < chains; ++c) x[c] = pmadd(x[c], a, a);
    MACROIR_UNROLL for (int c = 0; c < chains; ++c) sums[c] = Lanes::of(x[c]);
    benchmark::DoNotOptimize(sums);
    const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start;
    best = std::max(best, 2.0 * Lanes::size * chains * steps / spent.count());
  }
  return best;
}

const double peak = measure_peak();

void report(benchmark::State& state, double flops) {
  state.counters["FLOP/s"] = {flops, benchmark::Counter::kIsIterationInvariantRate};
  state.counters["% of peak"] = {100 * flops / peak, benchmark::Counter::kIsIterationInvariantRate};
}

double step_flops(double K) { return 3 * K * K * K + 10 * K * K; }
double reverse_flops(double K) { return 5 * K * K * K + 18 * K * K; }

template <int K>
using ShapeOf = Shape<K <= largest_fixed_size ? K : Dynamic>;

// The tables of one interval of the chain, and a belief to step from.
template <int K>
struct Bench {
  using S = ShapeOf<K>;
  Denormals arithmetic{Denormals::flush};
  Interrupt interrupt;
  Level<S> level{K};
  Squaring<S> squaring{K, Moments::variance};
  Tables<S> tables{K};
  Belief<S> belief{K};
  Forecast<S> forecast{K};
  Update<S> update{K};
  Scratch<S> scratch{K};
  Options options;
  Rule rule;

  Bench() {
    for (int i = 0; i + 1 < K; ++i) level.rates(i, i + 1) = level.rates(i + 1, i) = 600;
    level.currents[K - 1] = -1;
    build(1e-4);
    belief.mu.head(K).setConstant(1.0 / K);
    start(belief);
  }
  void build(double t) {
    squaring.set_level(level);
    squaring.span(t, tables, interrupt);
    average(tables);
    add_noise(tables, {300, 3e-4, 0});
  }
  void step() {
    predict(belief, tables, 300, options, forecast, scratch);
    condition(rule, belief, forecast, -300.0 / K, 300, options, update, scratch);
  }
};

// A quarter of a second: twenty terms of the series, and then eight or nine squarings.
template <int K>
void tables(benchmark::State& state) {
  Bench<K> b;
  for (auto _ : state) {
    b.build(0.25);
    benchmark::DoNotOptimize(b.tables);
  }
  report(state, (2 * 19 + 3 * (K > 2 ? 9 : 8)) * 2.0 * K * K * K);
}

template <int K>
void step(benchmark::State& state) {
  Bench<K> b;
  for (auto _ : state) {
    b.step();
    benchmark::DoNotOptimize(b.belief);
  }
  report(state, step_flops(K));
}

template <int K>
void reverse_step(benchmark::State& state) {
  using S = ShapeOf<K>;
  Bench<K> b;
  const Belief<S> before = b.belief;
  b.step();
  Belief<S> bar(K);
  Forecast<S> forecast_bar(K);
  Tables<S> tables_bar(K);
  Transposes<S> transposes(K);
  transposes.of(b.tables);
  double N_bar = 0;
  for (auto _ : state) {
    condition_rev(b.rule, b.forecast, -300.0 / K, 300, b.options, b.update, b.belief, bar, forecast_bar,
                  N_bar, b.scratch);
    predict_rev(before, b.tables, transposes, 300, b.options, b.forecast, forecast_bar, bar, tables_bar,
                N_bar, b.scratch);
    benchmark::DoNotOptimize(bar);
  }
  report(state, reverse_flops(K));
}

// 2,000 intervals at two levels. The arguments are K, and whether to take the gradient.
void trace(benchmark::State& state) {
  const int K = int(state.range(0));
  Interrupt interrupt;
  std::vector<double> current(2000), gradient(bench::values.size());
  const Scheme scheme = bench::chain(K);
  const Layout layout = bench::two_levels(current);
  simulate(scheme, layout, bench::values.data(), 1, current.data(), 1, interrupt);
  const Likelihood like(Problem(scheme, layout, {}));
  for (auto _ : state)
    benchmark::DoNotOptimize(state.range(1)
                                 ? like.value_and_gradient(bench::values.data(), gradient.data(), interrupt)
                                 : like.value(bench::values.data(), interrupt));
  report(state, double(current.size()) * (step_flops(K) + double(state.range(1)) * reverse_flops(K)));
}

// 20,000 samples of C ⇄ AC ⇄ O at 50 kHz. The argument is whether to take the gradient.
enum class Kind { amplifier, circuit, hmm };
void recording(benchmark::State& state, Kind kind, double channels) {
  constexpr int samples = 20'000;
  const Model model = make_model({{{0, 1, 1000, false, 0.02}, {1, 0, 5000}, {1, 2, 25000}, {2, 1, 3000}},
                                  {0, 0, 0.02},
                                  channels,
                                  3e-6,
                                  0,
                                  50.0});
  std::vector<double> current(samples), voltage(samples), gradient(model.values.size());
  for (int i = 0; i < samples; ++i) voltage[i] = i / 2000 % 2 ? 0 : -40;
  Layout layout = make_layout({{current.data(), samples, nullptr, voltage.data()}}, 2e-5);
  add_lowpass(layout, 1e4);
  // A cell of 5 MΩ and 10 pF, with 80% compensation, for a model in mV, s and pA.
  if (kind == Kind::circuit) layout.circuit = {1, 1, 1e-6, 1e-3, 5, 10, 0.8, 0.8};
  Interrupt never;
  simulate(model.scheme, layout, model.values.data(), 1, current.data(), 1, never);
  const auto time = [&](const auto& like) {
    like.value_and_gradient(model.values.data(), gradient.data(), never);
    require(std::isnormal(gradient[0]), "the likelihood cannot be computed");
    for (auto _ : state)
      benchmark::DoNotOptimize(state.range(0)
                                   ? like.value_and_gradient(model.values.data(), gradient.data(), never)
                                   : like.value(model.values.data(), never));
  };
  if (kind == Kind::hmm)
    time(HmmLikelihood({model.scheme, layout, model.classes}));
  else
    time(Likelihood({model.scheme, layout, {}}));
  state.SetItemsProcessed(samples * state.iterations());
}

BENCHMARK_CAPTURE(recording, amplifier, Kind::amplifier, 300)->ArgName("gradient")->DenseRange(0, 1);
BENCHMARK_CAPTURE(recording, circuit, Kind::circuit, 300)->ArgName("gradient")->DenseRange(0, 1);
BENCHMARK_CAPTURE(recording, hmm_1_channel, Kind::hmm, 1)->ArgName("gradient")->DenseRange(0, 1);
BENCHMARK_CAPTURE(recording, hmm_4_channels, Kind::hmm, 4)->ArgName("gradient")->DenseRange(0, 1);

template <int... K>
void register_sizes() {
  const auto name = [](const char* what, int size) { return std::string(what) + "/" + std::to_string(size); };
  (benchmark::RegisterBenchmark(name("tables", K).c_str(), tables<K>), ...);
  (benchmark::RegisterBenchmark(name("step", K).c_str(), step<K>), ...);
  (benchmark::RegisterBenchmark(name("reverse_step", K).c_str(), reverse_step<K>), ...);
  benchmark::RegisterBenchmark("trace", trace)->ArgNames({"K", "gradient"})->ArgsProduct({{K...}, {0, 1}});
}

}  // namespace

int main(int argc, char** argv) {
  register_sizes<2, 4, 6, 8, 16, 25, 32, 64, 128>();
  benchmark::AddCustomContext("peak GFLOP/s", std::to_string(peak / 1e9));
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
