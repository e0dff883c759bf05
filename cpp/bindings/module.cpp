// One module is linked per instruction set. Each holds all the entry points, and Python calls its own.
#include "bindings.hpp"

namespace {

// The instruction sets that this processor and its operating system support, best first.
pybind11::list supported() {
  pybind11::list names;
#if defined(__x86_64__) && defined(__GNUC__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
  if (avx2) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

void bind(pybind11::module_& module) {
  using namespace macroir::bindings;
  module.def("supported", &supported);
  bind_failure(module);
  bind_scheme(module);
  bind_likelihood(module);
  bind_simulate(module);
  bind_toolkit(module);
  bind_dwells(module);
  bind_hmm(module);
}

}  // namespace

PYBIND11_MODULE(_core_baseline, module) { bind(module); }
PYBIND11_MODULE(_core_avx2, module) { bind(module); }
PYBIND11_MODULE(_core_avx512, module) { bind(module); }
