// One sub-step behind a series resistance, and its reverse.
//
// The state vector x holds the occupancies and then the states of circuit.hpp. The channels see the mean
// voltage V̄ = x⁻[w] / t, on which the tables T themselves depend, so Newton's method finds it:
//
//     x⁻ = x T(V̄)      E = TᵀDT + W/N + Σᵢ mᵢ (Rᵢ + Rᵢᵀ)
//
// V̄ fluctuates too, and moves the rates and the driving force. With u = m ∂T/∂V̄, that feedback is
//
//     D⁻ = (I + u fᵀ) E (I + u fᵀ)ᵀ      f = e_w / (t − u[w])
#pragma once

#include "macroir/observation/circuit_tables.hpp"

namespace macroir {

// What a sub-step starts from and finds.
struct SubStepRecord {
  PaddedVector x, m;
  PaddedVector slope, u, bend;  // μ ∂T/∂V̄, m ∂T/∂V̄ and m ∂²T/∂V̄²
  PaddedMatrix T, DT;
  PaddedVector c;  // E f
  double sigma = 0, voltage = 0;
  int cell = 0;
  double weights[3][6] = {};  // of the nodes, in T and in its two derivatives
  CircuitSpan* circuit = nullptr;
  CircuitTables::Nodes nodes{};
};

class CircuitStep {
  using S = Shape<Dynamic>;
  using P = RowPacket<PaddedMatrix>;

 public:
  CircuitStep(CircuitTables& tables, const Options& options)
      : tables_(tables),
        at_(tables.equations.at),
        K_(tables.K),
        w_(K_ + at_.w),
        sum_(K_ + at_.sum),
        width_(padded<double>(K_ + at_.random, false)),
        unconditioned_(options.unconditioned()),
        moved_(padded_matrix(6, width_)),
        row_(S::vector(width_)),
        seed_(row_),
        m_bar_(row_),
        next_(S::vector(K_ + at_.size + 1)),
        y_(S::vector(tables.size)),
        E_(S::matrix(tables.size)),
        product_(E_),
        T_bar_(E_) {}

  SubStepRecord blank() const { return {next_, row_, row_, row_, row_, E_, E_, y_}; }
  int guess() const { return K_ + at_.size; }  // where x keeps the latest V̄

  // Moves x, whose inputs are set, and the occupancy m, which is μ unless it is the unconditioned one.
  void move_mean(const SubStep& step, PaddedVector& x, PaddedVector& m, SubStepRecord& r) {
    if (step.reads != 0) x[sum_] += step.reads * x[K_ + at_.filter - 1];
    x[K_ + at_.input()] += step.edge * tables_.equations.impulse();
    r.circuit = &tables_.circuit(step);
    r.x.swap(x);
    combine_rows<S, Write::assign>(x.data(), &r.x[K_], r.circuit->mean.data(), at_.size, x.size(), x.size());
    find_voltage(step, x[w_], r);
    x[guess()] = r.voltage;
    mix<Write::add>(x, r.weights[0]);
    mix(r.slope, r.weights[1]);
    if (!tables_.gates) return;
    r.m.head(K_) = (unconditioned_ ? m : r.x).head(K_);
    if (unconditioned_) {
      move_by_nodes(r.m, r.nodes);
      mix(m, r.weights[0]);
    }
    mix(r.u, r.weights[1]);
    mix(r.bend, r.weights[2]);
    if (!(step.length > r.u[w_])) throw Failure(Cause::escapes_clamp, r.voltage, step.level);
  }

  // Takes D through the sub-step that `r` records, with the noises of these tables.
  void move_covariance(const SubStep& step, PaddedMatrix& D, SubStepRecord& r, CircuitTables& noises) {
    const int size = tables_.size, first = tables_.first;
    r.T = r.circuit->spread.topRows(size);
    if (step.reads != 0) r.T(K_ + at_.filter - 1 - first, sum_ - first) = step.reads;
    for (int j = 0; tables_.gates && j < 6; ++j) r.T.topRows(K_) += r.weights[0][j] * r.nodes[j]->mean;
    product(r.DT, D, r.T);
    transposed_product(E_, r.T, r.DT);
    E_ = (E_ + noises.circuit(step).spread.bottomRows(size)) * 0.5;
    for (int j = 0; tables_.gates && j < 6; ++j) {
      const PaddedMatrix& R = noises.channels(step, r.cell)[j]->spread;
      row_ = r.weights[0][j] * r.m;
      combine_rows<S, Write::add>(&E_(K_, 0), row_.data(), R.data(), K_, R.cols(), R.cols());
    }
    transpose(D, E_);
    D += E_;
    if (!tables_.gates) return;
    const double f = 1 / (step.length - r.u[w_]);
    r.c = f * D.row(w_).transpose();
    r.sigma = f * r.c[w_];
    y_ = r.c + r.sigma / 2 * r.u;
    add_outer(D, r.u, y_);
    add_outer(D, y_, r.u);
  }

  // The adjoints are those after the sub-step on entry, and before it on return. D_bar is the derivative
  // itself, or null if no covariance was moved.
  void move_rev(const SubStep& step, const SubStepRecord& r, PaddedVector& x_bar, PaddedVector& m_bar,
                PaddedMatrix* D_bar) {
    r.circuit->with_adjoints();
    for (CircuitSpan* node : r.nodes) node->with_adjoints();
    voltage_bar_ = x_bar.head(width_).dot(r.slope);
    m_bar_.setZero();
    if (unconditioned_) {
      m_bar.tail(width_ - K_).setZero();
      voltage_bar_ += dot(m_bar, r.u);
      nodes_rev(r, r.m, r.weights[0], m_bar, m_bar_.data());
    }
    if (D_bar) covariance_rev(step, r, *D_bar);

    // V̄ is a root, so its adjoint goes to the w that it was solved from.
    x_bar[w_] += voltage_bar_ / (step.length - r.slope[w_]);
    next_.setZero();
    combine_rows_rev(&r.x[K_], r.circuit->mean, x_bar.data(), &next_[K_], r.circuit->mean_bar, at_.size);
    nodes_rev(r, r.x, r.weights[0], x_bar, next_.data());
    x_bar.swap(next_);
    if (unconditioned_)
      m_bar = m_bar_;
    else if (tables_.gates)
      x_bar.head(K_) += m_bar_.head(K_);
    tables_.bar.impulse() += step.edge * x_bar[K_ + at_.input()];
    if (step.reads != 0) x_bar[K_ + at_.filter - 1] += step.reads * x_bar[sum_];
  }

 private:
  // The weight of each node as a cubic in the place within a cell. This is the uniform cubic B-spline with
  // the coefficients (8Tᵢ − Tᵢ₋₁ − Tᵢ₊₁) / 6, whose second derivative is continuous.
  static constexpr double spline[6][4] = {
      {-1 / 36., 3 / 36., -3 / 36., 1 / 36.},   {4 / 36., -24 / 36., 30 / 36., -11 / 36.},
      {30 / 36., 0, -54 / 36., 28 / 36.},       {4 / 36., 24 / 36., 30 / 36., -28 / 36.},
      {-1 / 36., -3 / 36., -3 / 36., 11 / 36.}, {0, 0, 0, -1 / 36.}};

  void move_by_nodes(const PaddedVector& occupancy, const CircuitTables::Nodes& nodes) {
    for (int column = 0; column < width_; column += P::size) {
      P::Type sums[6];
      MACROIR_UNROLL for (int j = 0; j < 6; ++j) sums[j] = P::broadcast(0.0);
      for (int i = 0, at = column; i < K_; ++i, at += width_) {
        const auto share = P::broadcast(occupancy[i]);
        MACROIR_UNROLL for (int j = 0; j < 6; ++j) sums[j] =
            pmadd(share, P::load(nodes[j]->mean.data() + at), sums[j]);
      }
      MACROIR_UNROLL for (int j = 0; j < 6; ++j) P::store(&moved_(j, column), sums[j]);
    }
  }

  template <Write write = Write::assign>
  void mix(PaddedVector& out, const double* weights) const {
    for (int column = 0; column < width_; column += P::size) {
      auto sum = write == Write::add ? P::load(&out[column]) : P::broadcast(0.0);
      MACROIR_UNROLL for (int j = 0; j < 6; ++j) sum =
          pmadd(P::broadcast(weights[j]), P::load(&moved_(j, column)), sum);
      P::store(&out[column], sum);
    }
  }

  // `rest` is what w gets from all but the channels. This leaves μ T of each node in moved_.
  void find_voltage(const SubStep& step, double rest, SubStepRecord& r) {
    constexpr double h = CircuitTables::spacing;
    double V = r.x[guess()];
    Eigen::Array4d cubic = Eigen::Array4d::Zero();
    for (int k = 0;; ++k) {
      if (!(std::abs(V) < CircuitEquations::largest_voltage))
        throw Failure(Cause::membrane_voltage, V, step.level);
      if (const int cell = int(std::floor(V / h)); k == 0 || cell != r.cell) {
        r.nodes = tables_.channels(step, r.cell = cell);
        move_by_nodes(r.x, r.nodes);
        cubic.setZero();
        for (int j = 0; j < 6; ++j) cubic += moved_(j, w_) * Eigen::Array4d::Map(spline[j]);
      }
      const double s = V / h - r.cell;
      const double slope = step.length - (cubic[1] + s * (2 * cubic[2] + 3 * s * cubic[3])) / h;
      if (!(slope > 0) || k == 50) throw Failure(Cause::escapes_clamp, V, step.level);
      const double change =
          (rest + cubic[0] + s * (cubic[1] + s * (cubic[2] + s * cubic[3])) - V * step.length) / slope;
      V += std::clamp(change, -20.0, 20.0);
      if (std::abs(change) < 1e-5) break;  // The error that is left is about its square.
    }
    const double s = (r.voltage = V) / h - r.cell;
    MACROIR_UNROLL for (int j = 0; j < 6; ++j) {
      const double* c = spline[j];
      r.weights[0][j] = c[0] + s * (c[1] + s * (c[2] + s * c[3]));
      r.weights[1][j] = (c[1] + s * (2 * c[2] + 3 * s * c[3])) / h;
      r.weights[2][j] = (2 * c[2] + 6 * s * c[3]) / (h * h);
    }
  }

  // The reverse of Σⱼ weights[j] · occupancy Tⱼ, at a fixed voltage.
  void nodes_rev(const SubStepRecord& r, const PaddedVector& occupancy, const double* weights,
                 const PaddedVector& out_bar, double* occupancy_bar) const {
    const double* from[6];
    double* to[6];
    for (int j = 0; j < 6; ++j) {
      from[j] = r.nodes[j]->mean.data();
      to[j] = r.nodes[j]->mean_bar.data();
    }
    for (int i = 0, at = 0; i < K_; ++i) {
      const auto share = P::broadcast(occupancy[i]);
      auto sum = P::broadcast(0.0);
      for (int column = 0; column < width_; column += P::size, at += P::size) {
        const auto seed = P::load(out_bar.data() + column), outer = pmul(share, seed);
        auto entry = P::broadcast(0.0);
        MACROIR_UNROLL for (int j = 0; j < 6; ++j) {
          entry = pmadd(P::broadcast(weights[j]), P::load(from[j] + at), entry);
          P::store(to[j] + at, pmadd(P::broadcast(weights[j]), outer, P::load(to[j] + at)));
        }
        sum = pmadd(entry, seed, sum);
      }
      occupancy_bar[i] += Eigen::internal::predux(sum);
    }
  }

  void covariance_rev(const SubStep& step, const SubStepRecord& r, PaddedMatrix& bar) {
    const int size = tables_.size;
    if (tables_.gates) {
      const double f = 1 / (step.length - r.u[w_]);
      transposed_product(y_, bar, r.u);
      transposed_product(seed_, bar, r.c);
      const double sigma_bar = dot(r.u, y_);
      seed_ = 2 * (seed_ + r.sigma * y_);  // the adjoint of u
      seed_[w_] += 2 * f * (dot(y_, r.c) + sigma_bar * r.sigma);
      voltage_bar_ += dot(seed_, r.bend);
      nodes_rev(r, r.m, r.weights[1], seed_, m_bar_.data());
      bar.row(w_) += f * y_.transpose();
      bar.col(w_) += f * y_.head(size);
      bar(w_, w_) += f * f * sigma_bar;
    }
    product(T_bar_, r.DT, bar);
    r.circuit->spread_bar.topRows(size) += 2 * T_bar_;
    r.circuit->spread_bar.bottomRows(size) += bar;
    for (int j = 0; tables_.gates && j < 6; ++j) {
      CircuitSpan& node = *r.nodes[j];
      const double weight = 2 * r.weights[0][j];
      node.mean_bar += weight * T_bar_.topRows(K_);
      seed_ = weight * r.m;
      row_.setZero();
      combine_rows_rev(seed_.data(), node.spread, &bar(K_, 0), row_.data(), node.spread_bar, K_);
      m_bar_ += weight * row_;
      voltage_bar_ +=
          2 * r.weights[1][j] * (node.mean.cwiseProduct(T_bar_.topRows(K_)).sum() + dot(r.m, row_));
    }
    transpose(E_, r.T);
    product(product_, bar, E_);
    symmetric_product(bar, r.T, product_, {});
  }

  CircuitTables& tables_;
  const CircuitStates& at_;
  int K_, w_, sum_, width_;
  bool unconditioned_;
  PaddedMatrix moved_;
  PaddedVector row_, seed_, m_bar_, next_, y_;
  PaddedMatrix E_, product_, T_bar_;
  double voltage_bar_ = 0;
};

}  // namespace macroir
