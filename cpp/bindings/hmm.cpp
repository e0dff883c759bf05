#include "bindings.hpp"
#include "macroir/hmm_likelihood.hpp"

namespace macroir::bindings {
namespace {

// An HmmLikelihood, together with the Python arrays that it borrows its currents from.
class BoundHmm {
 public:
  BoundHmm(const py::handle& scheme, const py::handle& layout, const py::handle& classes, bool marks,
           int most_channels)
      : core_(
            {to_scheme(scheme), to_layout(layout, owners_), to_vector<int>(classes), marks, most_channels}) {}

  Array<int> levels(const Array<double>& parameters) const {
    const auto found = core_.levels(checked(parameters));
    Array<int> out({py::ssize_t(found.size()), py::ssize_t(found[0].size())});
    int* to = out.mutable_data();
    for (const auto& level : found) to = std::copy(level.begin(), level.end(), to);
    return out;
  }

  double value(const Array<double>& parameters, int threads) const {
    const double* values = checked(parameters);
    return without_gil([&](Interrupt& interrupt) { return core_.value(values, interrupt, threads); });
  }

  py::tuple value_and_gradient(const Array<double>& parameters, int threads) const {
    const double* values = checked(parameters);
    Array<double> gradient(parameters.size());
    double* out = gradient.mutable_data();
    const double loglik = without_gil(
        [&](Interrupt& interrupt) { return core_.value_and_gradient(values, out, interrupt, threads); });
    return py::make_tuple(loglik, gradient);
  }

  // Returns the log-likelihoods, and the gradients or an empty array.
  py::tuple batch(const Array<double>& rows, bool gradient, int threads) const {
    require_shape(rows, {-1, core_.parameters()}, "parameters");
    const py::ssize_t count = rows.shape(0);
    Array<double> loglik(count), gradients({gradient ? count : 0, rows.shape(1)});
    double *values = loglik.mutable_data(), *slopes = gradient ? gradients.mutable_data() : nullptr;
    without_gil(
        [&](Interrupt& interrupt) { core_.batch(rows.data(), count, values, slopes, threads, interrupt); });
    return py::make_tuple(loglik, gradients);
  }

  py::dict filter(const Array<double>& parameters, bool tail) const {
    const double* values = checked(parameters);
    const py::ssize_t n = core_.problem().layout.intervals(), K = core_.problem().scheme.states();
    py::dict arrays;
    const auto add = [&](const char* name, Array<double> array) {
      arrays[name] = array;
      return array.mutable_data();
    };
    const auto column = [&](const char* name) { return add(name, Array<double>(n)); };
    const HmmTrace trace{column("mean"),
                         column("variance"),
                         column("instrument_variance"),
                         column("loglik"),
                         add("occupancy", Array<double>({n, K})),
                         tail ? column("tail") : nullptr};
    without_gil([&](Interrupt& interrupt) { core_.filter(values, trace, interrupt); });
    return arrays;
  }

  Array<double> smooth(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    Array<double> probabilities(
        {py::ssize_t(core_.problem().layout.intervals()), py::ssize_t(core_.levels(values).size())});
    double* out = probabilities.mutable_data();
    without_gil([&](Interrupt& interrupt) { core_.smooth(values, out, interrupt); });
    return probabilities;
  }

 private:
  const double* checked(const Array<double>& parameters) const {
    require_shape(parameters, {core_.parameters()}, "parameters");
    return parameters.data();
  }

  py::list owners_;
  HmmLikelihood core_;
};

}  // namespace

void bind_hmm(py::module_& module) {
  py::class_<BoundHmm>(module, "HmmLikelihood", py::module_local())
      .def(py::init<py::handle, py::handle, py::handle, bool, int>())
      .def("levels", &BoundHmm::levels)
      .def("value", &BoundHmm::value)
      .def("value_and_gradient", &BoundHmm::value_and_gradient)
      .def("batch", &BoundHmm::batch)
      .def("filter", &BoundHmm::filter)
      .def("smooth", &BoundHmm::smooth);
}

}  // namespace macroir::bindings
