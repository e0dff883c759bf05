// The parts of a step that exist at dynamic size only. Options that need them choose that size.
#pragma once

#include "update.hpp"

namespace macroir {

// At fixed sizes there is nothing to do. dynamic_extras.hpp has the real thing.
template <class S>
struct Extras {
  static_assert(S::fixed, "include macroir/dynamic_extras.hpp");
  struct Record {
    explicit Record(int) {}
  };

  Extras(int, const Options&) {}
  void repair(Belief<S>&, Record&) {}
  void repair_rev(const Record&, Belief<S>&) {}
};

}  // namespace macroir
