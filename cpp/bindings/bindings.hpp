// What the binding files share. None of them includes Eigen, so they are compiled once for all modules.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <chrono>
#include <initializer_list>
#include <vector>

#include "macroir/runtime/interrupt.hpp"
#include "macroir/tables/layout.hpp"

namespace macroir::bindings {

namespace py = pybind11;

// Whatever its type and strides were, an argument of this type is contiguous.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// A length of -1 matches any.
inline void require_shape(const py::array& array, std::initializer_list<py::ssize_t> shape,
                          const char* name) {
  bool matches = array.ndim() == py::ssize_t(shape.size());
  for (py::ssize_t axis = 0; matches && axis < array.ndim(); ++axis)
    matches = shape.begin()[axis] < 0 || shape.begin()[axis] == array.shape(axis);
  if (!matches) throw py::value_error(std::string(name) + " has the wrong shape");
}

template <class T>
std::vector<T> to_vector(const py::handle& object) {
  const auto array = py::cast<Array<T>>(object);
  return {array.data(), array.data() + array.size()};
}

// Runs work(interrupt) without the GIL, taking it ten times a second to let Ctrl-C through.
template <class Work>
auto without_gil(const Work& work) {
  using Clock = std::chrono::steady_clock;
  const py::gil_scoped_release released;
  Interrupt interrupt([last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) return;
    const py::gil_scoped_acquire held;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    last = Clock::now();
  });
  return work(interrupt);
}

// These read the attributes of the Python classes Scheme and Layout.
Scheme to_scheme(const py::handle& py_scheme);
// The layout borrows the arrays of currents, and `owners` keeps them alive.
Layout to_layout(const py::handle& layout, py::list& owners);

void bind_failure(py::module_&);
void bind_scheme(py::module_&);
void bind_likelihood(py::module_&);
void bind_simulate(py::module_&);
void bind_toolkit(py::module_&);
void bind_dwells(py::module_&);
void bind_hmm(py::module_&);

}  // namespace macroir::bindings
