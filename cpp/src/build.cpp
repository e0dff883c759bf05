#include "macroir/build.hpp"

#include <array>
#include <map>

namespace macroir {

Model make_model(const Mechanism& mechanism) {
  Model model;
  const auto parameter = [&](const std::string& name, double value) {
    model.names.push_back(name);
    model.values.push_back(value);
    return int(model.values.size()) - 1;
  };
  std::vector<std::array<int, 2>> rate_and_slope;
  for (const Rate& step : mechanism.rates) {
    const std::string label = std::to_string(step.from) + "->" + std::to_string(step.to);
    const int rate = parameter("rate " + label, step.rate);
    rate_and_slope.push_back({rate, step.slope ? parameter("slope " + label, *step.slope) : -1});
  }
  std::map<double, int> sizes;  // the parameter of each distinct current
  for (std::size_t state = 0; state < mechanism.currents.size(); ++state) {
    const double size = mechanism.currents[state];
    require(std::isfinite(size), "mechanism: a current is not finite");
    if (size != 0 && !sizes.count(size)) sizes[size] = parameter("current " + std::to_string(state), size);
  }
  Scheme& scheme = model.scheme;
  scheme.channels = parameter("channels", mechanism.channels);
  scheme.white_noise = parameter("white noise", mechanism.white_noise);
  scheme.baseline = parameter("baseline", mechanism.baseline);
  const int reversal = mechanism.reversal ? parameter("reversal", *mechanism.reversal) : -1;

  // The other registers are numbered after the parameters.
  Program& program = scheme.program = {int(model.values.size()), 2, {0.0}, {}, 0};
  const int ligand = program.parameters, voltage = ligand + 1, zero = ligand + 2;
  const auto apply = [&](Op op, int a, int b) {
    program.instructions.push_back({op, a, b});
    return program.registers() - 1;
  };
  for (std::size_t i = 0; i < mechanism.rates.size(); ++i) {
    const Rate& step = mechanism.rates[i];
    int rate = step.binds ? apply(Op::multiply, rate_and_slope[i][0], ligand) : rate_and_slope[i][0];
    if (step.slope) {
      const int exponent = apply(Op::multiply, rate_and_slope[i][1], voltage);
      rate = apply(Op::multiply, rate, apply(Op::exp, exponent, exponent));
    }
    scheme.transitions.push_back({step.from, step.to, rate});
  }
  const int drive = mechanism.reversal ? apply(Op::subtract, voltage, reversal) : -1;
  std::vector<double> order = mechanism.currents;
  std::sort(order.begin(), order.end(),
            [](double a, double b) { return std::pair(std::abs(a), a) < std::pair(std::abs(b), b); });
  order.erase(std::unique(order.begin(), order.end()), order.end());
  for (const double size : mechanism.currents) {
    const int own = size == 0 ? zero : sizes[size];
    scheme.currents.push_back(size != 0 && mechanism.reversal ? apply(Op::multiply, own, drive) : own);
    model.classes.push_back(int(std::find(order.begin(), order.end(), size) - order.begin()));
  }
  scheme.open_noise.assign(mechanism.currents.size(), zero);
  scheme.constant_noise = zero;
  validate(scheme);
  return model;
}

Layout make_layout(const std::vector<SweepArrays>& sweeps, double sample_interval) {
  require(sample_interval > 0 && std::isfinite(sample_interval),
          "layout: the sample interval must be positive");
  Layout layout;
  layout.sample_interval = sample_interval;
  std::map<std::array<double, 2>, int> levels;  // Each has one piece, which is one interval.
  for (const SweepArrays& sweep : sweeps) {
    require(sweep.current && sweep.samples > 0, "layout: a sweep has no currents");
    const auto first_run = std::int64_t(layout.run_length.size());
    std::array<double, 2> last{};
    for (std::int64_t i = 0; i < sweep.samples; ++i) {
      const std::array<double, 2> now{sweep.ligand ? sweep.ligand[i] : 0,
                                      sweep.voltage ? sweep.voltage[i] : 0};
      if (i == 0 || now != last) {
        require(std::isfinite(now[0] + now[1]), "layout: a stimulus is not finite");
        const auto [level, is_new] = levels.emplace(last = now, int(levels.size()));
        if (is_new) {
          layout.stimuli.insert(layout.stimuli.end(), now.begin(), now.end());
          layout.piece_level.push_back(level->second);
          layout.piece_duration.push_back(sample_interval);
          layout.first_piece.push_back(level->second + 1);
        }
        layout.run_interval.push_back(level->second);
        layout.run_length.push_back(0);
      }
      ++layout.run_length.back();
    }
    const Samples current{sweep.current, Samples::Type::float64, sizeof(double), sweep.samples};
    layout.sweeps.push_back(
        {first_run, std::int64_t(layout.run_length.size()), layout.run_interval[first_run], current});
  }
  layout.levels = int(levels.size());
  return layout;
}

void add_lowpass(Layout& layout, double cutoff, int poles) {
  require(cutoff > 0 && std::isfinite(cutoff) && poles >= 1 && poles <= 8,
          "lowpass: a cut-off or poles out of range");
  using Complex = std::complex<double>;
  // The reverse Bessel polynomial, by its recurrence.
  const auto bessel = [poles](Complex s) {
    Complex before = 1, value = s + 1.0;
    for (int n = 2; n <= poles; ++n) before = std::exchange(value, (2.0 * n - 1) * value + s * s * before);
    return value;
  };
  // The method of Durand and Kerner finds all its roots at once.
  std::vector<Complex> roots;
  for (int k = 0; k < poles; ++k) roots.push_back(std::pow(Complex(0.4, 0.9), k) * double(poles));
  for (int pass = 0; pass < 200; ++pass) {
    for (Complex& root : roots) {
      Complex step = bessel(root);
      for (const Complex& other : roots)
        if (&other != &root) step /= root - other;
      root -= step;
    }
  }
  double low = 0, high = 2 * poles;
  for (int pass = 0; pass < 60; ++pass) {
    const double middle = (low + high) / 2;
    (std::norm(bessel({0, middle}) / bessel(0)) < 2 ? low : high) = middle;
  }
  const double scale = 2 * std::acos(-1.0) * cutoff / low;
  for (const Complex& root : roots)
    if (root.imag() > -1e-6) layout.lowpass.push_back(scale * (root.imag() < 1e-6 ? root.real() : root));
}

}  // namespace macroir
