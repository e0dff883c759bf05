// One module is linked per instruction set. Each holds all the entry points, and Python calls its own.
#include "bindings.hpp"
#include "macroir/runtime/processor.hpp"

namespace {

pybind11::list supported() {
  pybind11::list names;
  for (const std::string& name : macroir::supported_instruction_sets()) names.append(name);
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
