// What an observation must have. It says how the channels become the number that was recorded, and
// observation/plain_average.hpp is the simplest.
//
// The loops take it as a template argument, so that its steps are inlined. They assert these checks, which
// name a missing or mistyped member when compiling.
#pragma once

#include <type_traits>

#include "macroir/filter/extras.hpp"
#include "macroir/kinetics/kinetics.hpp"
#include "macroir/runtime/interrupt.hpp"

// Asserts that Observation has a member function that can be called like `Result name(arguments)`.
#define MACROIR_MEMBER(Result, name, ...)                                                             \
  {                                                                                                   \
    [[maybe_unused]] const auto call = [](auto& object, auto&&... x) -> decltype(object.name(x...)) { \
      return object.name(x...);                                                                       \
    };                                                                                                \
    static_assert(macroir::is_callable<decltype(call), Observation, Result(__VA_ARGS__)>,             \
                  "an observation needs the member " #Result " " #name "(" #__VA_ARGS__ ")");         \
  }

namespace macroir {

template <class Call, class Object, class Signature>
inline constexpr bool is_callable = false;
template <class Call, class Object, class Result, class... Arguments>
inline constexpr bool is_callable<Call, Object, Result(Arguments...)> =
    std::is_invocable_r_v<Result, Call, Object&, Arguments...>;

// The members that the loop of filter.hpp uses.
template <class Observation>
constexpr bool can_step() {
  using S = typename Observation::Shape;        // of the state vector
  using Tables = typename Observation::Tables;  // of one interval; the same type holds their adjoints
  using Scalar = typename S::Scalar;
  using Record = typename Extras<S>::Record;

  // Whether its tables are those of a plain average, for which the loop itself steps under Method::mean.
  static_assert(std::is_same_v<decltype(Observation::plain), const bool>);

  // A belief of the right size.
  MACROIR_MEMBER(Belief<S>, blank, void);

  // Predicts one interval, and conditions the belief on its current y. The record is null without a tape.
  MACROIR_MEMBER(void, step, Belief<S>&, const Tables&, Scalar y, Scalar N, const Options&, Forecast<S>&,
                 Update<S>&, Scratch<S>&, Record*, Tally&);

  // On entry `bar` is the adjoint of `after`, and on return that of the step's own belief. Adds to tables_bar
  // and N_bar.
  MACROIR_MEMBER(void, step_rev, const Step<S>&, const Belief<S>& after, const Tables&, const Transposes<S>&,
                 Scalar y, Scalar N, const Options&, Belief<S>& bar, Forecast<S>& forecast_bar,
                 Tables& tables_bar, Scalar& N_bar, Scratch<S>&);

  // Removes round-off at the end of a block.
  MACROIR_MEMBER(void, restore_invariants, Belief<S>&);
  MACROIR_MEMBER(void, restore_invariants_rev, const Belief<S>&, Belief<S>& bar);
  return true;
}

// The further members that sweeps.hpp uses.
template <class Observation>
constexpr bool can_filter_sweeps() {
  using S = typename Observation::Shape;
  using Tables = typename Observation::Tables;
  static_assert(std::is_constructible_v<Observation, const Problem&, Kinetics&>,
                "an observation needs a constructor from (const Problem&, Kinetics&)");

  // Sets the belief at the start of a sweep. The reverse returns the adjoint of the occupancy: (K).
  MACROIR_MEMBER(void, start, const Eigen::VectorXd& occupancy, int level, Belief<S>&);
  MACROIR_MEMBER(const double*, start_rev, const Belief<S>&, int level, Belief<S>& bar);

  // Returns the tables of a window's intervals, by slot. The reverse passes their adjoints to the Kinetics.
  MACROIR_MEMBER(const Tables*, build, int window, Purpose, Interrupt&);
  MACROIR_MEMBER(void, build_rev, int window, Interrupt&);
  MACROIR_MEMBER(void, finish_rev, Interrupt&);  // after the last window

  // Fits the built tables to a new number of channels. The reverse must come before the next change.
  MACROIR_MEMBER(void, rescale, int window);
  MACROIR_MEMBER(void, rescale_rev, int window);

  // What the reverse steps add to, and then what they multiply by. Both are by slot, for the latest build().
  MACROIR_MEMBER(Tables*, zeroed_adjoints, int window);
  MACROIR_MEMBER(const Transposes<S>*, transposes, void);

  // A belief from and to plain arrays.
  MACROIR_MEMBER(void, read, const PlainBelief&, Belief<S>&);
  MACROIR_MEMBER(void, write, const Belief<S>&, PlainBelief&);

  // Writes an interval's occupancy, and the components of its variance.
  MACROIR_MEMBER(void, describe, const Step<S>&, const Belief<S>& after, const Position&, const Trace&,
                 Interrupt&);
  return true;
}

}  // namespace macroir

#undef MACROIR_MEMBER
