#include "macroir/runtime/failure.hpp"

#include "bindings.hpp"

namespace macroir::bindings {
namespace {

const char* name(Cause cause) {
  switch (cause) {
    case Cause::rate:
      return "rate";
    case Cause::current:
      return "current";
    case Cause::open_noise:
      return "open_noise";
    case Cause::channels:
      return "channels";
    case Cause::baseline:
      return "baseline";
    case Cause::white_noise:
      return "white_noise";
    case Cause::constant_noise:
      return "constant_noise";
    case Cause::sample_noise:
      return "sample_noise";
    case Cause::slow_noise:
      return "slow_noise";
    case Cause::rising_noise:
      return "rising_noise";
    case Cause::rising_time:
      return "rising_time";
    case Cause::occupancy:
      return "occupancy";
    case Cause::equilibrium:
      return "equilibrium";
    case Cause::too_fast:
      return "too_fast";
    case Cause::not_finite:
      return "not_finite";
    case Cause::gradient:
      return "gradient";
    case Cause::too_many_events:
      return "too_many_events";
    case Cause::impossible_dwell:
      return "impossible_dwell";
    case Cause::improbable_dwell:
      return "improbable_dwell";
    case Cause::absorbing:
      return "absorbing";
    case Cause::unresolved:
      return "unresolved";
    case Cause::cell:
      return "cell";
    case Cause::overcompensated:
      return "overcompensated";
    case Cause::membrane_voltage:
      return "membrane_voltage";
    case Cause::escapes_clamp:
      return "escapes_clamp";
    case Cause::whole_channels:
      return "whole_channels";
    case Cause::patch_states:
      return "patch_states";
  }
  return "unknown";
}

}  // namespace

// All modules raise the one Python class, so callers need not know which is loaded.
void bind_failure(py::module_&) {
  py::register_local_exception_translator([](std::exception_ptr thrown) {
    try {
      std::rethrow_exception(thrown);
    } catch (const Failure& f) {
      const py::object type = py::module_::import("macroir._errors").attr("Failure");
      PyErr_SetObject(type.ptr(), type(name(f.cause), f.value, f.level, f.index, f.other).ptr());
    }
  });
}

}  // namespace macroir::bindings
