// The choice of update rule, and its settings. docs/methods.md explains each.
#pragma once

namespace macroir {

enum class Method { clamp, trust, covariance, independent, logit, mean };

struct Options {
  Method method = Method::clamp;
  bool clip_eigenvalues = false;

  // For Method::trust.
  double p_min = 1e-10;
  double alpha_min = 1e-3;
  bool score_rejected = true;
  double kappa = 0;  // the floor on Σ's diagonal is κ p_min (1 − p_min)

  // For searches, which need only a few digits of a likelihood. The grid of a waveform may then be coarser.
  // The eigenbasis may have more round-off, and serves Method::clamp too, although it loses the rare states
  // that decide Tally::clamped.
  bool rough = false;

  // Whether to interpolate the tables of a waveform, and to take the shortcuts of linear.hpp. Tests compare
  // with and without.
  bool shortcuts = true;

  // How often the sub-steps behind a series resistance are halved.
  int halvings = 0;

  // Whether the gains do not depend on the data, so that the shortcuts apply.
  bool is_linear() const {
    return shortcuts && !clip_eigenvalues && (method == Method::covariance || method == Method::mean);
  }
  // The other two methods divide by the occupancy of a rare state, which only exact tables keep accurate.
  bool interpolates() const { return shortcuts && method != Method::trust && method != Method::logit; }
  // Whether the occupancy m in D = Σ − diag m is the unconditioned one, which ignores the data, and not μ.
  bool unconditioned() const { return method == Method::covariance; }
  // Whether the rule's Damping::confidence can differ from one.
  bool inflates_variance() const { return method == Method::trust; }
  bool floors_diagonal() const { return method == Method::trust && kappa > 0; }
  bool needs_dynamic_size() const { return method == Method::logit || clip_eigenvalues || floors_diagonal(); }
};

}  // namespace macroir
