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

Protocol to_protocol(const py::handle& layout, py::list& owners) {
  Protocol protocol;
  protocol.levels = int(py::len(layout.attr("levels")));
  protocol.stimuli = to_vector<double>(layout.attr("levels"));
  protocol.first_piece = to_vector<std::int64_t>(layout.attr("first_piece"));
  protocol.piece_level = to_vector<int>(layout.attr("piece_level"));
  protocol.piece_duration = to_vector<double>(layout.attr("piece_duration"));
  protocol.run_interval = to_vector<int>(layout.attr("run_interval"));
  protocol.run_length = to_vector<std::int64_t>(layout.attr("run_length"));
  for (const py::handle sweep : layout.attr("sweeps")) {
    Samples samples;
    samples.size = sweep.attr("intervals").cast<std::int64_t>();
    if (const py::object current = sweep.attr("current"); !current.is_none()) {
      const auto array = current.cast<py::array>();
      owners.append(array);
      samples = to_samples(array);
      samples.scale = sweep.attr("scale").cast<double>();
    }
    protocol.sweeps.push_back({sweep.attr("first_run").cast<std::int64_t>(),
                               sweep.attr("end_run").cast<std::int64_t>(),
                               sweep.attr("start_level").cast<int>(), samples});
  }
  return protocol;
}

}  // namespace macroir::bindings
