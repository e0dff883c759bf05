// The tables of the sub-steps behind a series resistance. Each is computed when it is first needed: those of
// the channels at multiples of 2 mV, and those of the circuit once for each length.
//
// They follow the equations of lowpass_spans.hpp and noise_spans.hpp. But here A depends on the parameters,
// so the arithmetic runs on a tape. The reverse pass runs each table again, and so no tape is kept.
#pragma once

#include <array>
#include <map>
#include <vector>

#include "macroir/filter/problem.hpp"
#include "macroir/observation/circuit.hpp"
#include "macroir/simd/tape.hpp"

namespace macroir {

// The tables of one length, and their adjoints. The columns are the K occupancies and then the states of the
// circuit; for a covariance, only those that have one.
//
//     of the channels   mean: the K rows [P γ̄]      spread: row i is [G[a,i,·] u[a,i,·]] for each a in turn
//     of the circuit    mean: the rows [0 Fᵀ]       spread: the square Fᵀ, above the square W/N
struct CircuitSpan {
  PaddedMatrix mean, spread, mean_bar{}, spread_bar{};

  CircuitSpan& with_adjoints() {
    if (mean_bar.size() == 0) {
      mean_bar.setZero(mean.rows(), mean.cols());
      spread_bar.setZero(spread.rows(), spread.cols());
    }
    return *this;
  }
};

class CircuitTables {
  using Spans = std::vector<CircuitSpan>;  // by power, from the unit's lowest
  using Matrix = Coefficients<double>::Matrix;

 public:
  static constexpr double spacing = 2;  // mV
  using Nodes = std::array<CircuitSpan*, 6>;

  CircuitEquations equations;
  Coefficients<double> bar{equations.at};
  const int K;
  const bool gates;       // whether the channels are noisy, as they are unless the method is mean
  const int first, size;  // the entries of the state vector that have a covariance
  // The stationary covariances under the instrument's noises, and under open-channel noise of intensity one.
  Matrix stationary[2], stationary_bar[2];

  // With another choice than Noise::all, the covariances are those that this noise alone causes.
  CircuitTables(const Problem& problem, Kinetics& kinetics, Noise noise)
      : equations(problem.scheme, problem.layout().circuit, LowPass(problem.layout()), noise),
        K(problem.states()),
        gates(problem.options.method != Method::mean),
        first(gates ? 0 : K),
        size(gates ? K + equations.at.random : equations.at.sum + 1),
        problem_(problem),
        steps_(problem.substeps),
        kinetics_(kinetics),
        at_(equations.at),
        noise_(noise) {}

  void set_parameters(Interrupt& interrupt) {
    equations.set_parameters(kinetics_);
    bar.all.setZero();
    forget(interrupt);
    settle(false);
  }

  void set_parameters_rev() {
    settle(true);
    equations.set_parameters_rev(bar, kinetics_);
    bar.all.setZero();
  }

  void forget(Interrupt& interrupt) {
    interrupt_ = &interrupt;
    circuit_.clear();
    channels_.clear();
    latest_unit_ = latest_cell_[0] = -1;
  }

  // Passes on the adjoints of the spans, to `bar` and to the Kinetics.
  void spans_rev() {
    const auto reverse = [](Spans& spans, const auto& compute) {
      const auto is_used = [](const CircuitSpan& span) { return span.mean_bar.size() > 0; };
      if (std::any_of(spans.begin(), spans.end(), is_used)) compute();
      for (CircuitSpan& span : spans) span.mean_bar.resize(0, 0);
    };
    for (auto& entry : circuit_) reverse(entry.second, [&] { of_circuit(entry.first, entry.second, true); });
    for (auto& entry : channels_)
      reverse(entry.second, [&] { of_channels(entry.first, entry.second, true); });
  }

  CircuitSpan& circuit(const SubStep& step) {
    const int unit = steps_.families[step.family].unit;
    if (unit != latest_unit_) {
      unit_spans_ = &circuit_[unit];
      if (unit_spans_->empty()) of_circuit(unit, *unit_spans_, false);
      latest_unit_ = unit;
    }
    return (*unit_spans_)[step.power - steps_.units[unit].lowest];
  }

  // The nodes from two below to three above the lower end of a cell of the grid.
  const Nodes& channels(const SubStep& step, int cell) {
    const std::array<int, 3> key{step.family, step.power, cell};
    if (key == latest_cell_) return nodes_;
    const int index = step.power - steps_.units[steps_.families[step.family].unit].lowest;
    auto node = channels_.lower_bound({step.family, cell - 2});
    for (int j = 0; j < 6; ++j, ++node) {
      node = channels_.try_emplace(node, {step.family, cell - 2 + j});
      if (node->second.empty()) of_channels(node->first, node->second, false);
      nodes_[j] = &node->second[index];
    }
    latest_cell_ = key;
    return nodes_;
  }

  std::size_t bytes() const { return channels_.size() * 8 * problem_.bytes(gates ? at_.random : 1); }

 private:
  static constexpr int last_term = 9;  // of the Taylor series, whose rest is then below 10⁻¹²

  static auto entries(const View& A) {
    return Eigen::Map<Matrix, 0, Eigen::OuterStride<>>(A.value, A.rows, A.cols,
                                                       Eigen::OuterStride<>(A.stride));
  }

  template <class Values>
  View leaf(const Values& values) {
    const View A = tape_.zeros(int(values.rows()), int(values.cols()));
    entries(A) = values;
    return A;
  }

  // Copies a result from the tape to a place in a table, or in reverse the adjoint from there to the tape.
  void link(const View& result, PaddedMatrix& table, const PaddedMatrix& table_bar, int row, int column) {
    if (result.bar)
      entries(result.adjoint()) += table_bar.block(row, column, result.rows, result.cols);
    else
      table.block(row, column, result.rows, result.cols) = entries(result);
  }

  // How often to square a short span to reach the unit's shortest sub-step, and the length of that span.
  std::pair<int, double> base(const SubSteps::Unit& unit, double norm, int level) const {
    const double t = std::ldexp(unit.length, unit.lowest);
    const int halvings = taylor::halvings(t * norm, 100 - (unit.highest - unit.lowest), level);
    return {halvings, std::ldexp(t, -halvings)};
  }

  // An exponential is held less its identity, since squaring would otherwise lose the slow changes.
  View whole(const View& E) {
    const View T = tape_.scaled(E, 1);
    tape_.add_identity(T);
    return T;
  }

  View squared(const View& E) {
    const View next = tape_.scaled(E, 2);
    tape_.add_product(next, E, E);
    return next;
  }

  struct Moved {
    View E, W;  // Fᵀ − I, and the covariance that the noises add
  };

  // For a short time, from the intensity V.
  Moved series(const View& At, const View& V, double t) {
    const View corner = At.block(0, 0, V.rows, V.rows);
    Moved x{tape_.zeros(At.rows, At.rows), tape_.zeros(V.rows, V.rows)};
    for (int k = last_term; k > 0; --k) {
      const View half = tape_.product(x.W, corner, t / k);
      tape_.add_identity(x.E);
      x = {tape_.product(x.E, At, t / k), tape_.transposed(half)};
      tape_.add(x.W, half);
      tape_.add(x.W, V, t / k);
    }
    return x;
  }

  Moved doubled(const Moved& x) {
    const View Ft = whole(x.E.block(0, 0, x.W.rows, x.W.rows));
    const View W = tape_.product(tape_.transposed(Ft), tape_.product(x.W, Ft));
    tape_.add(W, x.W);
    return {squared(x.E), W};
  }

  void settle(bool reverses) {
    const int n = at_.random;
    for (int open = 0; open < 1 + gates; ++open) {
      tape_.reset(reverses, *interrupt_);
      const View At = leaf(equations.At().topLeftCorner(n, n)), V = leaf(equations.intensity() * (1 - open));
      if (open) V(at_.V, at_.V) = std::pow(equations.charging(), 2);
      // The two integrals have no stationary state, and need none.
      At(at_.sum, at_.sum) = At(at_.w, at_.w) = -equations.norm;
      Moved x = series(At, V, 1 / (8 * equations.norm));
      for (int k = 0; (entries(x.E).diagonal().array() + 1).abs().maxCoeff() > 1e-12; ++k, x = doubled(x))
        if (k == 100) throw Failure(Cause::too_fast, equations.norm);
      if (reverses) {
        entries(x.W.adjoint()) = stationary_bar[open];
        tape_.reverse();
        bar.At().topLeftCorner(n, n) += entries(At.adjoint());
        if (open)
          bar.charging() += 2 * equations.charging() * V.adjoint()(at_.V, at_.V);
        else
          bar.intensity() += entries(V.adjoint());
      }
      stationary[open] = entries(x.W);
      stationary_bar[open].setZero(n, n);
    }
  }

  void of_circuit(int index, Spans& spans, bool reverses) {
    const SubSteps::Unit& unit = steps_.units[index];
    const int count = unit.highest - unit.lowest + 1, top = K - first, n = size - top;
    const auto [halvings, t] = base(unit, 2 * equations.norm, -1);
    spans.resize(count, {padded_matrix(at_.size, K + at_.size + 1), padded_matrix(2 * size, size)});
    tape_.reset(reverses, *interrupt_);
    const View At = leaf(equations.At()), V = leaf(equations.intensity().topLeftCorner(n, n));
    Moved x = series(At, V, t);
    for (int k = -halvings; k < count; ++k) {
      if (k > -halvings) x = doubled(x);
      if (k < 0 || (reverses && spans[k].mean_bar.size() == 0)) continue;
      CircuitSpan& span = spans[k];
      const View Ft = whole(x.E);
      // Each sub-step starts w at zero, so its row is left out.
      link(Ft.some_rows(0, at_.w), span.mean, span.mean_bar, 0, K);
      link(Ft.some_rows(at_.random, at_.size - at_.random), span.mean, span.mean_bar, at_.random, K);
      link(Ft.block(0, 0, std::min(n, at_.w), n), span.spread, span.spread_bar, top, top);
      link(x.W, span.spread, span.spread_bar, size + top, top);
    }
    if (!reverses) return;
    tape_.reverse();
    bar.At() += entries(At.adjoint());
    bar.intensity().topLeftCorner(n, n) += entries(V.adjoint());
  }

  void of_channels(std::pair<int, int> node, Spans& spans, bool reverses) {
    const SubSteps::Family& family = steps_.families[node.first];
    const SubSteps::Unit& unit = steps_.units[family.unit];
    const Scheme& scheme = problem_.scheme;
    const Circuit& panel = problem_.layout().circuit;
    const int n = at_.random, M = K + n, V = K + at_.V, width = padded<double>(M, false);
    kinetics_.hold(panel.voltage, node.second * spacing * panel.millivolt);
    kinetics_.set_level(family.level);

    // L and U are those of lowpass_spans.hpp, with the factor b of R′ taken into U.
    tape_.reset(reverses, *interrupt_);
    const View L = tape_.zeros(M, M), U = tape_.zeros(K, M);
    const double b = equations.charging(), gating = noise_ == Noise::all;
    const double open = includes(noise_, Noise::open_channel) ? 0.5 : 0;
    entries(L).bottomRightCorner(n, n) = equations.At().topLeftCorner(n, n);
    for (const Transition& x : scheme.transitions) {
      L(x.from, x.to) += kinetics_[x.rate];
      L(x.from, x.from) -= kinetics_[x.rate];
    }
    for (int i = 0; i < K; ++i) {
      U(i, i) = gating * (L(i, V) = b * kinetics_[scheme.currents[i]]);
      U(i, V) = open * b * b * kinetics_[scheme.open_noise[i]];
    }
    const double norm = equations.norm - 2 * entries(L).diagonal().head(K).minCoeff();
    const auto [halvings, t] = base(unit, norm, family.level);

    View E = tape_.zeros(M, M), R = tape_.zeros(gates ? n * K : 0, M);
    const View A = gates ? tape_.transposed(L.block(K, K, n, n)) : View{};
    for (int k = last_term; k > 0; --k) {
      const View T = E;
      tape_.add_identity(T);
      if (gates) {
        const View next = tape_.product(R, L, t / k);
        tape_.add_product(next.reshaped(n), A, R.reshaped(n), t / k);
        tape_.add_product(next.some_rows(at_.V * K, K), T.block(0, 0, K, K), U, t / k);
        R = next;
      }
      E = tape_.product(T, L, t / k);
    }
    const int count = unit.highest - unit.lowest + 1;
    spans.resize(count, {padded_matrix(K, M), padded_matrix(gates ? K : 0, n * width)});
    for (int k = -halvings; k < count; ++k) {
      if (k > -halvings && gates) {
        const View T = whole(E);
        const View mixed = tape_.product(tape_.transposed(T.block(K, K, n, n)), R.reshaped(n));
        const View next = tape_.product(mixed.reshaped(n * K), T);
        for (int a = 0; a < n; ++a)
          tape_.add_product(next.some_rows(a * K, K), T.block(0, 0, K, K), R.some_rows(a * K, K));
        R = next;
      }
      if (k > -halvings) E = squared(E);
      if (k < 0 || (reverses && spans[k].mean_bar.size() == 0)) continue;
      link(whole(E.some_rows(0, K)), spans[k].mean, spans[k].mean_bar, 0, 0);
      for (int a = 0; gates && a < n; ++a)
        link(R.some_rows(a * K, K), spans[k].spread, spans[k].spread_bar, 0, a * width);
    }

    if (reverses) {
      tape_.reverse();
      const View L_bar = L.adjoint(), U_bar = U.adjoint();
      bar.At().topLeftCorner(n, n) += entries(L_bar).bottomRightCorner(n, n);
      for (const Transition& x : scheme.transitions)
        kinetics_.bar(x.rate) += L_bar(x.from, x.to) - L_bar(x.from, x.from);
      for (int i = 0; i < K; ++i) {
        const double current_bar = L_bar(i, V) + U_bar(i, i);
        kinetics_.bar(scheme.currents[i]) += b * current_bar;
        kinetics_.bar(scheme.open_noise[i]) += open * b * b * U_bar(i, V);
        bar.charging() +=
            kinetics_[scheme.currents[i]] * current_bar + b * kinetics_[scheme.open_noise[i]] * U_bar(i, V);
      }
      kinetics_.set_level_rev();
    }
    kinetics_.release();
  }

  const Problem& problem_;
  const SubSteps& steps_;
  Kinetics& kinetics_;
  const CircuitStates& at_;
  Noise noise_;
  Interrupt* interrupt_ = nullptr;
  Tape tape_;
  std::map<int, Spans> circuit_;                   // by unit
  std::map<std::pair<int, int>, Spans> channels_;  // by family and node
  int latest_unit_ = -1;
  Spans* unit_spans_ = nullptr;
  std::array<int, 3> latest_cell_{-1};
  Nodes nodes_{};
};

}  // namespace macroir
