// Tests what Python cannot see: that calls allocate no memory, that the core checks its arguments, and, under
// the sanitizers, that it makes no memory errors.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <string>

#include "macroir/dwells.hpp"
#include "macroir/likelihood.hpp"
#include "macroir/simulate.hpp"
#include "macroir/tables/eigenvectors.hpp"
#include "macroir/toolkit.hpp"
#include "problems.hpp"

namespace {

using namespace macroir;

std::atomic<long> allocations{0};
int passed = 0, failed = 0;

void expect(bool condition, const std::string& what) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED: %s\n", what.c_str());
}

bool near(double a, double b, double tolerance) { return std::abs(a - b) <= tolerance * (1 + std::abs(b)); }

template <class Error, class Call>
bool throws(const Call& call) {
  try {
    call();
  } catch (const Error&) {
    return true;
  }
  return false;
}

// Two sweeps, in which every other run has intervals of two pieces, one of them long enough for squarings.
Layout uneven(const std::vector<double>& current) {
  Layout layout = bench::two_levels(current);
  layout.first_piece = {0, 1, 3};
  layout.piece_level = {0, 0, 1};
  layout.piece_duration = {1e-4, 2e-5, 7e-3};
  const auto runs = std::int64_t(layout.run_length.size());
  layout.run_interval.insert(layout.run_interval.end(), {1, 0});
  layout.run_length.insert(layout.run_length.end(), {3, 4});
  layout.sweeps.push_back({runs, runs + 2, 1, layout.sweeps[0].current});
  layout.sweeps[1].current.size = 7;
  return layout;
}

// Adds every kind of noise, with the white noise's register for the sizes and a new one for the slow noise's
// time. That is a steady result, so it goes before the binding rate.
Scheme with_noises(Scheme scheme) {
  Program& program = scheme.program;
  const int time = program.first_result();
  program.instructions.insert(program.instructions.begin(), {Op::divide, 3, 0});
  ++program.steady;
  ++scheme.transitions[0].rate;
  scheme.sample_noise = 4;
  scheme.slow_noise = {{4, time}};
  scheme.rising_noise = {{4, 4}};
  return scheme;
}

void check_likelihood(int K, const Options& options, bool lowpass = false, bool noises = false,
                      bool circuit = false) {
  const std::string name = "K = " + std::to_string(K) + ", method " + std::to_string(int(options.method)) +
                           (lowpass ? ", low-pass" : "") + (circuit ? ", circuit" : "") +
                           (noises ? ", noises: " : ": ");
  Interrupt interrupt;
  const double* x = bench::values.data();
  std::vector<double> current(520), simulated(527), gradient(5);
  Layout layout = uneven(current);
  const Scheme scheme = noises ? with_noises(bench::chain(K)) : bench::chain(K);
  layout.sample_interval = 1e-4;
  if (lowpass) {
    layout.lowpass = {{-2e4, 0}, {-1e4, 1e4}};
    layout.piece_duration[2] = 4.8e-4;
  }
  // The ligand stands for 30 and 300 mV, so that the rates are positive all over the grid in voltage.
  if (circuit) layout.circuit = {0, 0.01, 1e-6, 1e-3, 20, 10, 0.5, 0.3, 10, noises};
  simulate(scheme, layout, x, 1, simulated.data(), 2, interrupt);
  std::copy_n(simulated.begin(), current.size(), current.begin());
  current[9] = NAN;
  const Likelihood like(Problem(scheme, layout, options));
  const bool reverse = options.method != Method::logit;

  const auto evaluate = [&] {
    return (reverse ? like.value_and_gradient(x, gradient.data(), interrupt) : like.value(x, interrupt))
        .loglik;
  };
  const double value = evaluate();
  like.value(x, interrupt);  // a value may build its tables in another way than a gradient does
  const long before = allocations;
  const bool repeats = evaluate() == value && like.value(x, interrupt).loglik == value,
             allocates = allocations != before;
  expect(repeats, name + "a call repeats exactly");
  // A circuit makes its tables at the voltages that the membrane reaches, which differ from call to call.
  if (!circuit) expect(!allocates, name + "a second call allocates nothing");

  std::vector<double> rows, batch(9);
  for (int r = 0; r < 9; ++r) rows.insert(rows.end(), x, x + 5);
  rows[5 + 1] *= 1 + 1e-6;
  rows[10 + 1] *= 1 - 1e-6;
  rows[15] = -1;
  like.batch(rows.data(), 9, batch.data(), 3, interrupt);
  expect(near(batch[8], value, 1e-9) && batch[3] == -HUGE_VAL, name + "the batch agrees");
  if (reverse)
    expect(near(gradient[1] * x[1], (batch[1] - batch[2]) / 2e-6, 1e-4),
           name + "the gradient matches differences");

  if (reverse) {
    std::vector<double> gradients(9 * 5);
    like.batch_gradient(rows.data(), 9, batch.data(), gradients.data(), 2, interrupt);
    expect(batch[8] == value && gradients[8 * 5 + 1] == gradient[1] && batch[3] == -HUGE_VAL,
           name + "the batch of gradients agrees");
  }

  std::vector<double> column(527), loglik(527), occupancy(527 * K), covariance(527 * K * K);
  bool flags[527];
  double* c = column.data();
  like.filter(x, {c, c, c, c, loglik.data(), c, c, flags, flags, occupancy.data(), covariance.data()},
              interrupt);
  expect(near(std::accumulate(loglik.begin(), loglik.end(), 0.0), value, 1e-10),
         name + "the intervals add up");
}

// A trace that is long enough to be cut, and a family whose sweeps take lanes, against one pass over each
// sweep.
void check_segments(int K, int sweeps, std::int64_t length) {
  const std::string name = "K = " + std::to_string(K) + " in " + std::to_string(sweeps) + " sweeps: ";
  Interrupt interrupt;
  const double* x = bench::values.data();
  std::vector<double> current(length);
  for (std::size_t i = 0; i < current.size(); ++i) current[i] = i % 97 ? -90 + 9 * std::sin(0.7 * i) : NAN;
  Layout layout = bench::two_levels(current);
  const auto runs = std::int64_t(layout.run_length.size());
  for (int s = 1; s < sweeps; ++s) {
    for (std::int64_t r = 0; r < runs; ++r) {
      layout.run_interval.push_back(int(layout.run_interval[r]));
      layout.run_length.push_back(std::int64_t(layout.run_length[r]));
    }
    layout.sweeps.push_back({s * runs, (s + 1) * runs, 0, layout.sweeps[0].current});
  }
  const Likelihood like(Problem(bench::chain(K), layout, {}));
  std::vector<double> gradient(5), whole(5);
  const double value = like.value_and_gradient(x, gradient.data(), interrupt, 2).loglik;
  std::vector<SegmentResult> none(like.segments().size());  // so that join() runs every segment in order
  expect(near(value, like.join(x, none, whole.data(), interrupt).loglik, 1e-12) &&
             near(gradient[1], whole[1], 1e-9),
         name + "the segments agree with one pass");
  expect(sweeps > 1 ? like.segments()[0].lanes : like.probe(x, interrupt)[0].blocks > 0,
         name + "lanes or cuts are used");
  const PartResult first = like.run_part(x, 0, like.probe(x, interrupt)[0], Purpose::value, interrupt);
  expect(first.has_value && &like.parts() == &like.segments(), name + "the released names work");
}

void check_eigenvectors() {
  const int K = 11;
  PaddedMatrix rates = padded_matrix(K, K);
  for (int i = 0; i + 1 < K; ++i) rates(i, i + 1) = rates(i + 1, i) = 1;
  Eigenvectors modes(K);
  expect(modes.decompose(rates) && modes.error(rates, 100) < 1e-12, "a chain is decomposed");
  std::sort(modes.lambda.begin(), modes.lambda.begin() + K, std::greater<>());
  for (int k = 0; k < K; ++k)
    expect(near(modes.lambda[k], 2 * std::cos(k * std::acos(-1.0) / K) - 2, 1e-14),
           "a chain has its eigenvalues");
  rates(K - 1, K - 2) = 0;
  rates(K - 2, K - 1) = 1e-30;
  modes.decompose(rates);
  std::sort(modes.lambda.begin(), modes.lambda.begin() + K, std::greater<>());
  expect(modes.lambda[0] == 0 && near(modes.lambda[1] * 1e31, -1, 1e-13),
         "a slow leak keeps its relative accuracy");
  rates(K - 1, 0) = 1;
  expect(!modes.decompose(rates), "a one-way loop is refused");
}

// Programs written for the first release use these names.
static_assert(std::is_same_v<Protocol, decltype(Problem::protocol)>);

void check_guards() {
  const std::vector<double> current(600);
  const auto refused = [&](auto spoil) {
    Scheme scheme = bench::chain(3);
    Layout layout = bench::two_levels(current);
    spoil(scheme, layout);
    return throws<std::invalid_argument>([&] { Problem(scheme, layout, {}); });
  };
  expect(refused([](Scheme& s, Layout&) { s.transitions[0].to = 3; }), "a state out of range is refused");
  expect(refused([](Scheme& s, Layout&) { s.program.instructions[0].a = 7; }),
         "an unset register is refused");
  expect(refused([](Scheme& s, Layout&) { s.slow_noise = {{s.transitions[0].rate, 4}}; }),
         "a noise that depends on a stimulus is refused");
  expect(refused([](Scheme&, Layout& p) { p.piece_level[0] = 2; }), "a level out of range is refused");
  expect(refused([](Scheme&, Layout& p) { ++p.run_length[1]; }), "too few samples are refused");

  const Likelihood like(Problem(bench::chain(128), bench::two_levels(current), {}));
  Interrupt stop([] { throw 7; });
  expect(throws<int>([&] { like.value(bench::values.data(), stop); }), "an interrupt stops the loop");
}

void check_toolkit_and_dwells() {
  Interrupt interrupt;
  const auto tables = toolkit::tables({{{0, 3, 1, 0}, {0, 1}, {0, 0}, 0.5}}, interrupt);
  expect(near(tables.P[1], 0.75 * -std::expm1(-2.0), 1e-14), "two states relax as they should");
  const toolkit::Sample sample{{6, 10, 0, 1}, {0, 1}, {0, 0}};
  using Prior = toolkit::LaplaceRequest::Prior;
  for (const Prior prior : {Prior::occupancy, Prior::taylor}) {
    const auto found =
        toolkit::laplace(sample, {prior, {0.5, 0.5}, {0.25, -0.25, -0.25, 0.25}, true, true, 1e-9, 50});
    expect(found.converged && near(found.occupancy[1], 0.5 + 0.25 / 3.5, 0.01),
           "a Laplace update is near Kalman's");
  }

  // Shut for 2 at rate 3, then open for 1 at rate 5.
  const int block[] = {0, 1}, link[] = {0, -1};
  const std::int64_t given_at[] = {-1, -1};
  const double duration[] = {2, 1}, jump[] = {0, 3, 0, 0}, starts[] = {1, 0}, ends[] = {0, 1};
  DwellChain chain{2,       {{{0}, {-3}, {0}, {1}, {1}}, {{1}, {-5}, {0}, {1}, {1}}},
                   2,       1,
                   1,       0,
                   block,   duration,
                   link,    given_at,
                   nullptr, jump,
                   starts,  ends};
  double alpha[4], beta[4], logs[2], overlap[2];
  pass(chain, {alpha, beta, logs, overlap}, interrupt);
  expect(near(logs[0] + logs[1], std::log(3) - 11, 1e-14), "two dwells have their density");
  chain.links = 0;
  expect(throws<std::invalid_argument>([&] { pass(chain, {alpha, beta, logs, overlap}, interrupt); }),
         "a link out of range is refused");
}

}  // namespace

// Eigen calls malloc itself, so that is where allocations are counted: by the sanitizer's hook, or glibc's
// own name.
#if defined(__SANITIZE_ADDRESS__)
extern "C" int __sanitizer_install_malloc_and_free_hooks(void (*)(const volatile void*, std::size_t),
                                                         void (*)(const volatile void*));
const int hooked = __sanitizer_install_malloc_and_free_hooks(
    [](const volatile void*, std::size_t) { ++allocations; }, [](const volatile void*) {});
#elif defined(__GLIBC__)
extern "C" void* __libc_malloc(std::size_t);
extern "C" [[gnu::visibility("default")]] void* malloc(std::size_t size) noexcept {
  ++allocations;
  return __libc_malloc(size);
}
#endif

int main() {
  for (const int K : {2, 3, 4, 5, 6, 7, 8, 9, 17})
    for (const Method method :
         {Method::clamp, Method::trust, Method::covariance, Method::independent, Method::logit})
      check_likelihood(K, {method});
  check_likelihood(3, {Method::trust, true, 1e-10, 1e-3, true, 0.03});
  for (const int K : {2, 6, 9})
    for (const Method method : {Method::clamp, Method::covariance, Method::mean})
      check_likelihood(K, {method}, K > 2, K != 6);
  for (const Method method : {Method::clamp, Method::mean})
    for (const bool lowpass : {false, true}) check_likelihood(3, {method}, lowpass, lowpass, true);
  check_likelihood(3, {Method::mean});
  check_likelihood(3, {Method::trust}, true);
  check_segments(3, 1, 190'000);
  check_segments(3, 7, 1'500);
  check_segments(9, 6, 700);
  check_eigenvectors();
  check_guards();
  check_toolkit_and_dwells();
#if defined(__SANITIZE_ADDRESS__) || defined(__GLIBC__)
  expect(allocations > 0, "allocations are being counted");
#endif
  std::printf("core: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
