#include "bindings.hpp"

namespace macroir::bindings {
namespace {

// Borrowed as it is, so that a mapped file is not copied.
Samples to_samples(const py::array& array) {
  require_shape(array, {-1}, "current");
  Samples samples{array.data(), Samples::Type::float64, array.strides(0), array.shape(0)};
  if (array.dtype().equal(py::dtype::of<float>()))
    samples.type = Samples::Type::float32;
  else if (array.dtype().equal(py::dtype::of<std::int16_t>()))
    samples.type = Samples::Type::int16;
  else if (!array.dtype().equal(py::dtype::of<double>()))
    throw py::type_error("current must be float64, float32 or int16");
  return samples;
}

}  // namespace

Layout to_layout(const py::handle& py_layout, py::list& owners) {
  Layout layout;
  layout.levels = int(py::len(py_layout.attr("levels")));
  layout.stimuli = to_vector<double>(py_layout.attr("levels"));
  layout.first_piece = to_vector<std::int64_t>(py_layout.attr("first_piece"));
  layout.piece_level = to_vector<int>(py_layout.attr("piece_level"));
  layout.piece_duration = to_vector<double>(py_layout.attr("piece_duration"));
  layout.run_interval = to_vector<int>(py_layout.attr("run_interval"));
  layout.run_length = to_vector<std::int64_t>(py_layout.attr("run_length"));
  layout.sample_interval = py_layout.attr("sample_interval").cast<double>();
  layout.lowpass = to_vector<std::complex<double>>(py_layout.attr("lowpass"));
  if (const py::object circuit = py_layout.attr("circuit"); !circuit.is_none()) {
    const py::object panel = circuit.attr("panel");
    const auto number = [](const py::object& of, const char* name) { return of.attr(name).cast<double>(); };
    layout.circuit = {circuit.attr("voltage").cast<int>(),
                      number(circuit, "millivolt"),
                      number(circuit, "microsecond"),
                      number(circuit, "megaohm"),
                      number(panel, "resistance"),
                      number(panel, "capacitance"),
                      number(panel, "correction"),
                      number(panel, "prediction"),
                      number(panel, "lag"),
                      panel.attr("leak_subtracted").cast<bool>()};
  }
  for (const py::handle sweep : py_layout.attr("sweeps")) {
    Samples samples;
    samples.size = sweep.attr("intervals").cast<std::int64_t>();
    if (const py::object current = sweep.attr("current"); !current.is_none()) {
      const auto array = current.cast<py::array>();
      owners.append(array);
      samples = to_samples(array);
      samples.scale = sweep.attr("scale").cast<double>();
    }
    layout.sweeps.push_back({sweep.attr("first_run").cast<std::int64_t>(),
                             sweep.attr("end_run").cast<std::int64_t>(),
                             sweep.attr("start_level").cast<int>(), samples});
  }
  return layout;
}

}  // namespace macroir::bindings
