// A step's second half with the parts that exist at dynamic size only. Options that need them choose that
// size.
#pragma once

#include "problem.hpp"
#include "update.hpp"

namespace macroir {

// At fixed sizes there are none. dynamic_extras.hpp has them.
template <class S>
struct Extras {
  static_assert(S::fixed, "include macroir/dynamic_extras.hpp");
  struct Record {
    static constexpr bool converged = true;
    explicit Record(int) {}
  };

  Extras(int, const Options&) {}
  MACROIR_INLINE void condition(Belief<S>& belief, const Forecast<S>& forecast, const Tables<S>&, double y,
                                typename S::Scalar N, const Options& options, Update<S>& update,
                                Scratch<S>& scratch, Record*, Tally&) {
    macroir::condition(belief, forecast, y, N, options, update, scratch);
  }
  void repair_rev(const Record&, Belief<S>&) {}
};

// What a step starts from and what it finds. A row of these is the tape.
template <class S>
struct Step {
  Belief<S> belief;
  Forecast<S> forecast;
  Update<S> update;
  typename Extras<S>::Record extras;

  explicit Step(int K) : belief(K), forecast(K), update(K), extras(K) {}
};

}  // namespace macroir
