#pragma once

#include <string>

#include "bindings.hpp"
#include "macroir/options.hpp"

namespace macroir::bindings {

// Reads the attributes of macroir._method.Rule.
inline Options to_options(const py::handle& rule) {
  Options options;
  const auto method = rule.attr("method").cast<std::string>();
  if (method == "trust")
    options.method = Method::trust;
  else if (method == "covariance")
    options.method = Method::covariance;
  else if (method == "independent")
    options.method = Method::independent;
  else
    require(method == "clamp", "unknown method");
  options.clip_eigenvalues = rule.attr("clip_eigenvalues").cast<bool>();
  options.p_min = rule.attr("p_min").cast<double>();
  options.alpha_min = rule.attr("alpha_min").cast<double>();
  options.score_rejected = rule.attr("score_rejected").cast<bool>();
  options.kappa = rule.attr("kappa").cast<double>();
  return options;
}

}  // namespace macroir::bindings
