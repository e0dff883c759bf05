#include "bindings.hpp"

namespace macroir::bindings {
namespace {

template <class Row>
std::vector<Row> triples(const py::handle& object, Row (*make)(int, int, int)) {
  const auto array = py::cast<Array<int>>(object);
  require_shape(array, {-1, 3}, "a table of registers");
  std::vector<Row> rows;
  for (py::ssize_t i = 0; i < array.shape(0); ++i)
    rows.push_back(make(array.at(i, 0), array.at(i, 1), array.at(i, 2)));
  return rows;
}

std::vector<NoiseTerm> noise_terms(const py::handle& object) {
  const auto array = py::cast<Array<int>>(object);
  require_shape(array, {-1, 2}, "a table of noise terms");
  std::vector<NoiseTerm> terms;
  for (py::ssize_t i = 0; i < array.shape(0); ++i) terms.push_back({array.at(i, 0), array.at(i, 1)});
  return terms;
}

// Every register of the program, unchecked. stimuli: (levels, stimuli); the result is (levels, registers).
py::array registers(const py::handle& py_scheme, const Array<double>& parameters,
                    const Array<double>& stimuli) {
  const Program program = to_scheme(py_scheme).program;
  require_shape(parameters, {program.parameters}, "parameters");
  require_shape(stimuli, {-1, program.stimuli}, "stimuli");
  Array<double> out({stimuli.shape(0), py::ssize_t(program.registers())});
  for (py::ssize_t level = 0; level < stimuli.shape(0); ++level) {
    double* const value = out.mutable_data() + level * program.registers();
    double* next = std::copy_n(parameters.data(), program.parameters, value);
    next = std::copy_n(stimuli.data() + level * program.stimuli, program.stimuli, next);
    std::copy(program.constants.begin(), program.constants.end(), next);
    run(program, 0, int(program.instructions.size()), value);
  }
  return out;
}

}  // namespace

Scheme to_scheme(const py::handle& py_scheme) {
  Scheme scheme;
  const auto integer = [&](const char* name) { return py_scheme.attr(name).cast<int>(); };
  scheme.program = {integer("parameters"), integer("stimuli"), to_vector<double>(py_scheme.attr("constants")),
                    triples<Instruction>(py_scheme.attr("instructions"),
                                         [](int op, int a, int b) { return Instruction{Op(op), a, b}; }),
                    integer("steady")};
  scheme.transitions = triples<Transition>(py_scheme.attr("transitions"),
                                           [](int i, int j, int rate) { return Transition{i, j, rate}; });
  scheme.currents = to_vector<int>(py_scheme.attr("currents"));
  scheme.open_noise = to_vector<int>(py_scheme.attr("open_noise"));
  scheme.occupancy = to_vector<int>(py_scheme.attr("occupancy"));
  scheme.dropped = to_vector<int>(py_scheme.attr("dropped"));
  scheme.channels = integer("channels");
  scheme.baseline = integer("baseline");
  scheme.white_noise = integer("white_noise");
  scheme.constant_noise = integer("constant_noise");
  scheme.sample_noise = integer("sample_noise");
  scheme.slow_noise = noise_terms(py_scheme.attr("slow_noise"));
  scheme.rising_noise = noise_terms(py_scheme.attr("rising_noise"));
  scheme.cell = to_vector<int>(py_scheme.attr("cell"));
  validate(scheme);
  return scheme;
}

void bind_scheme(py::module_& module) { module.def("registers", &registers); }

}  // namespace macroir::bindings
