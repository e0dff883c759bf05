// Lets a caller stop a long computation.
#pragma once

#include <functional>
#include <utility>

#include "denormals.hpp"

namespace macroir {

// One per thread. The check throws to stop the work, and is asked every few milliseconds.
class Interrupt {
 public:
  Interrupt() = default;
  explicit Interrupt(std::function<void()> check) : check_(std::move(check)) {}

  // Reports roughly how many multiplications were just done.
  void tick(double work) {
    work_ += work;
    if (work_ > 2e7) poll();
  }

  void poll() {
    work_ = 0;
    const Denormals callers_arithmetic(Denormals::keep);
    if (check_) check_();
  }

 private:
  std::function<void()> check_;
  double work_ = 0;
};

}  // namespace macroir
