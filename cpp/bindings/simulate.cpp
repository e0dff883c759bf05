#include "macroir/simulate.hpp"

#include "bindings.hpp"

namespace macroir::bindings {

void bind_simulate(py::module_& module) {
  module.def("simulate", [](const py::handle& compiled, const py::handle& layout,
                            const Array<double>& parameters, std::uint64_t seed, int threads) {
    py::list owners;
    const Scheme scheme = to_scheme(compiled);
    const Protocol protocol = to_protocol(layout, owners);
    require_shape(parameters, {scheme.program.parameters}, "parameters");
    Array<double> current(protocol.intervals());
    double* out = current.mutable_data();
    without_gil([&](Interrupt& interrupt) {
      simulate(scheme, protocol, parameters.data(), seed, out, threads, interrupt);
    });
    return current;
  });
}

}  // namespace macroir::bindings
