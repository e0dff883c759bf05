// Simulates a million samples of 300 channels, and evaluates their likelihood with its gradient on threads.
#include <cstdio>
#include <macroir/build.hpp>
#include <macroir/likelihood.hpp>
#include <macroir/simulate.hpp>
#include <thread>

int main(int count, char** arguments) {
  // C ⇄ AC ⇄ AO, in seconds, µM and pA.
  macroir::Mechanism mechanism;
  mechanism.rates = {{0, 1, 20, /*binds=*/true}, {1, 0, 100}, {1, 2, 300}, {2, 1, 100}};
  mechanism.currents = {0, 0, -1};
  mechanism.channels = 300;
  mechanism.white_noise = 2.5e-4;
  const macroir::Model model = macroir::make_model(mechanism);

  // The ligand alternates between 1 and 10 µM. The samples are at 20 kHz, behind a filter at 4 kHz.
  const std::int64_t samples = count > 1 ? std::stoll(arguments[1]) : 1'000'000;
  std::vector<double> current(samples), ligand(samples);
  for (std::int64_t i = 0; i < samples; ++i) ligand[i] = i / 2000 % 2 ? 10 : 1;
  macroir::Layout layout = macroir::make_layout({{current.data(), samples, ligand.data()}}, 5e-5);
  macroir::add_lowpass(layout, 4000);

  // A real program would read its recording into `current`.
  const int threads = int(std::thread::hardware_concurrency());
  macroir::Interrupt never;
  macroir::simulate(model.scheme, layout, model.values.data(), /*seed=*/1, current.data(), threads, never);

  const macroir::Likelihood like({model.scheme, layout, macroir::Options{}});
  std::vector<double> gradient(model.values.size());
  const double loglik = like.value_and_gradient(model.values.data(), gradient.data(), never, threads).loglik;
  std::printf("log-likelihood %.2f\n", loglik);
  for (std::size_t p = 0; p < gradient.size(); ++p)
    std::printf("%-12s %10g   derivative %g\n", model.names[p].c_str(), model.values[p], gradient[p]);
}
