// The update rule and the belief, between Python and the core.
#pragma once

#include <string>

#include "bindings.hpp"
#include "macroir/filter/problem.hpp"

namespace macroir::bindings {

// Reads the attributes of the Python class Options.
inline Options to_options(const py::handle& py_options) {
  Options options;
  const auto method = py_options.attr("method").cast<std::string>();
  if (method == "trust")
    options.method = Method::trust;
  else if (method == "covariance")
    options.method = Method::covariance;
  else if (method == "independent")
    options.method = Method::independent;
  else if (method == "logit")
    options.method = Method::logit;
  else if (method == "mean")
    options.method = Method::mean;
  else
    require(method == "clamp", "unknown method");
  options.clip_eigenvalues = py_options.attr("clip_eigenvalues").cast<bool>();
  options.p_min = py_options.attr("p_min").cast<double>();
  options.alpha_min = py_options.attr("alpha_min").cast<double>();
  options.score_rejected = py_options.attr("score_rejected").cast<bool>();
  options.kappa = py_options.attr("kappa").cast<double>();
  options.rough = py_options.attr("rough").cast<bool>();
  options.shortcuts = py_options.attr("shortcuts").cast<bool>();
  options.halvings = py_options.attr("halvings").cast<int>();
  return options;
}

// In Python a belief is a tuple of the fields of PlainBelief. The instrument's two are left out if it has no
// states.
inline PlainBelief to_belief(const py::tuple& arrays) {
  PlainBelief belief{to_vector<double>(arrays[0]), to_vector<double>(arrays[1]),
                     to_vector<double>(arrays[2])};
  if (arrays.size() > 3) {
    belief.instrument_mean = to_vector<double>(arrays[3]);
    belief.instrument_covariance = to_vector<double>(arrays[4]);
  }
  return belief;
}

inline py::tuple from_belief(const PlainBelief& belief) {
  const auto K = py::ssize_t(belief.occupancy.size()), r = py::ssize_t(belief.instrument_mean.size());
  const Array<double> occupancy(K, belief.occupancy.data()), unconditioned(K, belief.unconditioned.data());
  const Array<double> covariance({K, K}, belief.covariance.data());
  if (r == 0) return py::make_tuple(occupancy, unconditioned, covariance);
  return py::make_tuple(occupancy, unconditioned, covariance, Array<double>(r, belief.instrument_mean.data()),
                        Array<double>({r, K + r}, belief.instrument_covariance.data()));
}

}  // namespace macroir::bindings
