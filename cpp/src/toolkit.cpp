#include "macroir/toolkit.hpp"

#include "macroir/filter/dynamic_extras.hpp"
#include "macroir/observation/plain_average.hpp"

namespace macroir::toolkit {
namespace {

using Padded = Shape<Dynamic>;

// Fills the leading rows × columns entries of `to`.
template <class Matrix>
void fill(Matrix& to, const Values& from, Eigen::Index rows, Eigen::Index columns) {
  require(Eigen::Index(from.size()) == rows * columns, "toolkit: an array has the wrong size");
  for (Eigen::Index i = 0; i < rows; ++i)
    for (Eigen::Index j = 0; j < columns; ++j) to(i, j) = from[i * columns + j];
}

template <class Matrix>
Values plain(const Matrix& from, Eigen::Index rows, Eigen::Index columns) {
  Values to(rows * columns);
  for (Eigen::Index i = 0; i < rows; ++i)
    for (Eigen::Index j = 0; j < columns; ++j) to[i * columns + j] = from(i, j);
  return to;
}

int states(const Values& by_state) {
  require(!by_state.empty(), "toolkit: there is no state");
  return int(by_state.size());
}

VectorXd column(const Values& from, int K) {
  VectorXd to(K);
  fill(to, from, K, 1);
  return to;
}

Tables<Padded> to_tables(const IntervalTables& from, int K) {
  Tables<Padded> to(K, Moments::by_end_state);
  fill(to.P, from.P, K, K);
  fill(to.G, from.G, K, K);
  fill(to.H, from.H, K, K);
  for (int i = 0; i < K; ++i) {
    to.gamma[i] = to.G.row(i).sum();
    to.h[i] = to.H.row(i).sum();
  }
  return to;
}

DataTerm to_data(const Sample& sample) {
  const int K = states(sample.currents);
  const Observation& o = sample.observation;
  return {o.y - o.baseline, o.noise, o.channels, column(sample.currents, K), column(sample.variances, K)};
}

}  // namespace

IntervalTables tables(const std::vector<Piece>& pieces, Interrupt& interrupt) {
  require(!pieces.empty(), "toolkit: there is no piece");
  const int K = states(pieces[0].currents);
  Level<Padded> level(K);
  Squaring<Padded> squaring(K, Moments::by_end_state);
  Tables<Padded> whole(K, Moments::by_end_state), next(K, Moments::by_end_state),
      joined(K, Moments::by_end_state);
  for (const Piece& piece : pieces) {
    require(piece.duration >= 0, "toolkit: a negative duration");
    fill(level.rates, piece.rates, K, K);
    fill(level.currents, piece.currents, K, 1);
    fill(level.open_noise, piece.open_noise, K, 1);
    for (int i = 0; i < K; ++i) level.rates(i, i) = 0;
    squaring.set_level(level);
    squaring.span(piece.duration, next, interrupt);
    if (&piece != &pieces[0]) {
      join(whole, next, joined);
      std::swap(joined, next);
    }
    std::swap(whole, next);
  }
  average(whole);
  return {plain(whole.P, K, K), plain(whole.G, K, K), plain(whole.H, K, K)};
}

// A step with Ū∘P in the place of G gives the vector contraction as its g.
Contractions contract(const PlainBelief& prior, const Values& P, const Values& U, const Values& W) {
  const int K = states(prior.occupancy);
  require(U.size() == P.size() && W.size() == P.size(), "toolkit: an array has the wrong size");
  IntervalTables weighted{P, U, U};
  for (std::size_t at = 0; at < P.size(); ++at) {
    weighted.G[at] *= P[at];
    weighted.H[at] *= W[at] * P[at];
  }
  const StepResult forward = step(prior, weighted, {NAN, 1, 0, 0}, {});

  const Tables<Padded> table = to_tables(weighted, K);
  Contractions out{forward.belief.occupancy, forward.belief.covariance, forward.g, Values(K), 0};
  for (int i = 0; i < K; ++i) {
    double w = 0;
    for (int j = 0; j < K; ++j) {
      out.backward[i] += prior.covariance[i * K + j] * table.gamma[j];
      w += W[i * K + j] * P[i * K + j];
    }
    out.scalar +=
        (out.backward[i] - prior.occupancy[i] * table.gamma[i]) * w + prior.occupancy[i] * table.h[i];
  }
  return out;
}

StepResult step(const PlainBelief& prior, const IntervalTables& given, const Observation& o,
                const Options& options) {
  const Denormals arithmetic(Denormals::flush);
  const int K = states(prior.occupancy);
  Tables<Padded> table = to_tables(given, K);
  table.baseline = o.baseline;
  table.noise = o.noise;
  table.floor = variance_floor * o.channels * table.h.sum();
  Step<Padded> s(Belief<Padded>(K), K);
  Rule rule;
  Scratch<Padded> scratch(K);
  Extras<Padded> extras(K, options);
  Tally tally;
  read_belief(prior, K, options, s.belief);
  predict(s.belief, table, o.channels, options, s.forecast, scratch);
  extras.condition(rule, s.belief, s.forecast, table, o.y, o.channels, options, s.update, scratch, &s.extras,
                   tally);
  const Damping<double>& damping = s.update.damping;
  StepResult out{{},
                 plain(s.forecast.g, K, 1),
                 s.forecast.mean,
                 s.forecast.variance,
                 loglik(s.update.score),
                 damping.alpha,
                 inflation(damping),
                 is_rejected(damping, options),
                 s.extras.converged};
  write_belief(s.belief, K, options, out.belief);
  return out;
}

Softmax softmax(const Values& logits) {
  const int K = states(logits);
  VectorXd p(K), unit(K), row(K);
  macroir::softmax(column(logits, K), p);
  Softmax out{plain(p, K, 1), {}, {}};
  for (int i = 0; i < K; ++i) {
    unit.setZero();
    unit[i] = 1;
    softmax_jacobian_times(p, unit, row);
    const MatrixXd hessian = softmax_hessian_sum(p, unit);
    out.jacobian.insert(out.jacobian.end(), row.data(), row.data() + K);
    out.hessians.insert(out.hessians.end(), hessian.data(), hessian.data() + K * K);
  }
  return out;
}

DataDerivatives data_term(const Sample& sample, const Values& occupancy) {
  const DataTerm data = to_data(sample);
  const int K = states(sample.currents);
  const DataTerm::Value value = data(column(occupancy, K));
  const auto factors = [&](int i) { return Eigen::Vector2d(data.currents[i], data.variances[i]); };
  DataDerivatives out{value.F, {}, {}, {}};
  for (int i = 0; i < K; ++i) {
    out.gradient.push_back(value.slope.dot(factors(i)));
    for (int j = 0; j < K; ++j) {
      out.hessian.push_back(factors(i).dot(value.curvature * factors(j)));
      out.expected_hessian.push_back(factors(i).dot(value.expected * factors(j)));
    }
  }
  return out;
}

LaplaceResult laplace(const Sample& sample, const LaplaceRequest& request) {
  using Prior = LaplaceRequest::Prior;
  const int K = states(sample.currents);
  const double N = sample.observation.channels;
  const bool logits = request.prior != Prior::taylor;
  Laplace solver(K);
  solver.data = to_data(sample);
  VectorXd mu = column(request.centre, K), scratch(K), Cp(K);
  MatrixXd Sigma(K, K);
  fill(Sigma, request.covariance, K, K);
  solver.centre = mu;
  solver.covariance = Sigma;
  if (request.prior == Prior::occupancy) match_log_normal(mu, Sigma, N, solver, scratch);
  if (!logits) solver.covariance /= N;
  const bool converged =
      solver.solve({logits, request.exact && logits, request.tolerance, request.iterations});

  const VectorXd& p = solver.occupancy;
  const MatrixXd& C = solver.covariance;
  mu = p;
  Sigma = C;
  Sigma *= N;
  bool log_normal = false;
  if (logits) {
    // J C J and ½ tr(∇²pᵢ C) are both made of (eᵢ − p)ᵀ C (eⱼ − p).
    solver.covariance_times(p, Cp);
    const double pCp = p.dot(Cp);
    for (int i = 0; i < K; ++i) {
      for (int j = 0; j < K; ++j) Sigma(i, j) = N * p[i] * p[j] * (C(i, j) - Cp[i] - Cp[j] + pCp);
      scratch[i] = C(i, i) - 2 * Cp[i] + pCp;
    }
    softmax_jacobian_times(p, scratch, Cp);
    if (request.second_order) mu += 0.5 * Cp;
    log_normal = mu.minCoeff() < 0;
    if (log_normal) {
      log_normal_moments(solver, N, mu, Sigma, scratch);
      project(mu, Sigma, scratch);
    }
  }
  return {plain(mu, K, 1), plain(Sigma, K, K), plain(solver.mode, K, 1), plain(C, K, K),
          converged,       log_normal,         solver.iterations};
}

}  // namespace macroir::toolkit
