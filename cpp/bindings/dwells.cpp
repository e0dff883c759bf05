#include "macroir/dwells.hpp"

#include "bindings.hpp"
#include "macroir/dwell_likelihood.hpp"

namespace macroir::bindings {
namespace {

py::tuple pass_dwells(const py::list& blocks, const Array<int>& block, const Array<double>& duration,
                      const Array<int>& link, const Array<std::int64_t>& given_at, const Array<double>& given,
                      const Array<double>& links, const Array<double>& starts, const Array<double>& ends) {
  require_shape(starts, {-1, -1}, "starts");
  const py::ssize_t n = block.size(), K = starts.shape(1);
  require_shape(ends, {starts.shape(0), K}, "ends");
  require_shape(links, {-1, K, K}, "links");
  require_shape(duration, {n}, "duration");
  require_shape(link, {n}, "link");
  require_shape(given_at, {n}, "given_at");
  DwellChain chain{int(K),
                   {},
                   n,
                   links.shape(0),
                   starts.shape(0),
                   given.size(),
                   block.data(),
                   duration.data(),
                   link.data(),
                   given_at.data(),
                   given.data(),
                   links.data(),
                   starts.data(),
                   ends.data()};
  for (const py::handle item : blocks) {
    const auto t = item.cast<py::tuple>();
    chain.blocks.push_back({to_vector<int>(t[0]), to_vector<double>(t[1]), to_vector<double>(t[2]),
                            to_vector<double>(t[3]), to_vector<double>(t[4])});
  }
  Array<double> alpha({n, K}), beta({n, K}), log_scale(n), overlap(n);
  const DwellMessages out{alpha.mutable_data(), beta.mutable_data(), log_scale.mutable_data(),
                          overlap.mutable_data()};
  without_gil([&](Interrupt& interrupt) { pass(chain, out, interrupt); });
  return py::make_tuple(alpha, beta, log_scale, overlap);
}

py::array initial(const py::handle& py_scheme, const Array<double>& parameters,
                  const Array<double>& stimuli) {
  const Scheme scheme = to_scheme(py_scheme);
  require_shape(parameters, {scheme.program.parameters}, "parameters");
  require_shape(stimuli, {-1, scheme.program.stimuli}, "stimuli");
  Layout layout;
  layout.levels = int(stimuli.shape(0));
  layout.stimuli = to_vector<double>(stimuli);
  const std::vector<double> all = initial_occupancies(scheme, layout, parameters.data());
  return Array<double>({stimuli.shape(0), py::ssize_t(scheme.states())}, all.data());
}

std::vector<char> to_mask(const py::handle& object) {
  const auto array = py::cast<Array<bool>>(object);
  return {array.data(), array.data() + array.size()};
}

// These read the attributes of the Python classes Record and ApparentRecord.
IdealDwells to_ideal_dwells(const py::handle& record) {
  return {to_vector<int>(record.attr("kind_level")),
          to_mask(record.attr("sets")),
          to_vector<int>(record.attr("kind")),
          to_vector<double>(record.attr("duration")),
          to_vector<std::int64_t>(record.attr("sweep_end")),
          record.attr("starts_with_jump").cast<bool>(),
          record.attr("ends_with_jump").cast<bool>()};
}

ApparentDwells to_apparent_dwells(const py::handle& record, int terms) {
  return {to_mask(record.attr("open_states")),
          to_vector<double>(record.attr("duration")),
          to_vector<std::int64_t>(record.attr("group_end")),
          to_vector<int>(record.attr("group_level")),
          record.attr("resolution").cast<double>(),
          record.attr("chs_time").cast<double>(),
          terms};
}

class BoundDwells {
 public:
  // `terms` is 0 for a Record, and the number of Legendre polynomials for an ApparentRecord.
  BoundDwells(const py::handle& py_scheme, const py::handle& record, int terms)
      : core_(to_problem(py_scheme, record, terms)) {}

  double value(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    return without_gil([&](Interrupt& interrupt) { return core_.value(values, nullptr, interrupt); });
  }

  py::array by_dwell(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    Array<double> terms(core_.dwells());
    double* out = terms.mutable_data();
    without_gil([&](Interrupt& interrupt) { core_.value(values, out, interrupt); });
    return terms;
  }

  py::tuple value_and_gradient(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    Array<double> gradient(parameters.size());
    double* out = gradient.mutable_data();
    const double loglik =
        without_gil([&](Interrupt& interrupt) { return core_.value_and_gradient(values, out, interrupt); });
    return py::make_tuple(loglik, gradient);
  }

  // Returns the log-likelihoods and the gradients. Unless those are wanted, they have no rows.
  py::tuple batch(const Array<double>& rows, bool with_gradients, int threads) const {
    require_shape(rows, {-1, core_.parameters()}, "parameters");
    const py::ssize_t count = rows.shape(0);
    Array<double> loglik(count), gradients({with_gradients ? count : 0, rows.shape(1)});
    double *values = loglik.mutable_data(), *slopes = with_gradients ? gradients.mutable_data() : nullptr;
    without_gil(
        [&](Interrupt& interrupt) { core_.batch(rows.data(), count, values, slopes, threads, interrupt); });
    return py::make_tuple(loglik, gradients);
  }

  // Returns the fields of an ApparentDensity, with the matrices flattened.
  py::tuple density(const Array<double>& parameters, int level, bool open, const Array<double>& times) const {
    const double* values = checked(parameters);
    const std::vector<double> lengths = to_vector<double>(times);
    const ApparentDensity found = without_gil(
        [&](Interrupt& interrupt) { return core_.density(values, level, open, lengths, interrupt); });
    const auto array = [](const std::vector<double>& x) {
      return Array<double>(py::ssize_t(x.size()), x.data());
    };
    return py::make_tuple(array(found.entry), array(found.matrices), found.slowest);
  }

 private:
  static DwellProblem to_problem(const py::handle& py_scheme, const py::handle& record, int terms) {
    DwellProblem problem{to_scheme(py_scheme),
                         int(py::len(record.attr("levels"))),
                         to_vector<double>(record.attr("levels")),
                         {}};
    if (terms)
      problem.dwells = to_apparent_dwells(record, terms);
    else
      problem.dwells = to_ideal_dwells(record);
    return problem;
  }

  const double* checked(const Array<double>& parameters) const {
    require_shape(parameters, {core_.parameters()}, "parameters");
    return parameters.data();
  }

  DwellLikelihood core_;
};

}  // namespace

void bind_dwells(py::module_& module) {
  module.def("pass_dwells", &pass_dwells).def("initial", &initial);
  py::class_<BoundDwells>(module, "DwellLikelihood", py::module_local())
      .def(py::init<py::handle, py::handle, int>(), py::arg("scheme"), py::arg("record"),
           py::arg("terms") = 0)
      .def("value", &BoundDwells::value)
      .def("by_dwell", &BoundDwells::by_dwell)
      .def("value_and_gradient", &BoundDwells::value_and_gradient)
      .def("batch", &BoundDwells::batch)
      .def("density", &BoundDwells::density);
}

}  // namespace macroir::bindings
