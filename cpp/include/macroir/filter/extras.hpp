// condition(), together with the options that need a matrix decomposition. Those take long to compile, so
// they exist for the dynamic size only, and a Problem that asks for one uses that size.
#pragma once

#include "macroir/filter/condition.hpp"
#include "macroir/filter/problem.hpp"

namespace macroir {

// The version for fixed sizes and for lanes, which adds nothing. dynamic_extras.hpp has the other.
template <class S>
struct Extras {
  static_assert(S::fixed || S::lanes, "include macroir/dynamic_extras.hpp");
  struct Record {
    static constexpr bool converged = true;
    explicit Record(int) {}
  };

  Extras(int, const Options&) {}
  template <class UpdateRule>
  MACROIR_INLINE void condition(UpdateRule& rule, Belief<S>& belief, const Forecast<S>& forecast,
                                const Tables<S>&, typename S::Scalar y, typename S::Scalar N,
                                const Options& options, Update<S>& update, Scratch<S>& scratch, Record*,
                                Tally&) {
    macroir::condition(rule, belief, forecast, y, N, options, update, scratch);
  }
  void repair_rev(const Record&, Belief<S>&) {}
};

// What one step starts from and what it finds. An array of these is the tape, which the reverse pass reads.
template <class S>
struct Step {
  Belief<S> belief;
  Forecast<S> forecast;
  Update<S> update;
  typename Extras<S>::Record extras;

  // `blank` gives the size of the state vector, and K is the number of occupancies in it.
  Step(const Belief<S>& blank, int K)
      : belief(blank), forecast(blank.states()), update(blank.states()), extras(K) {}
};

}  // namespace macroir
