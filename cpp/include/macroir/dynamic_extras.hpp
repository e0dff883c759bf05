// The parts of a step that need a matrix decomposition or are rarely asked for.
#pragma once

#include "extras.hpp"
#include "repair.hpp"

namespace macroir {

template <>
class Extras<Shape<Dynamic>> {
 public:
  using S = Shape<Dynamic>;
  struct Record {
    Eigen::ArrayX<bool> raised;
    explicit Record(int K) : raised(Eigen::ArrayX<bool>::Constant(K, false)) {}
  };

  Extras(int K, const Options& options) : options_(options), clip_(K) {}

  void repair(Belief<S>& belief, Record& record) {
    if (options_.clip_eigenvalues) clip_(belief, options_);
    if (options_.floors_diagonal()) floor_diagonal(belief, options_, record.raised);
  }

  void repair_rev(const Record& record, Belief<S>& bar) {
    if (options_.floors_diagonal()) floor_diagonal_rev(record.raised, bar);
  }

 private:
  Options options_;
  Clipper clip_;
};

}  // namespace macroir
