#include "macroir/likelihood.hpp"

#include "bindings.hpp"
#include "options.hpp"

namespace macroir::bindings {
namespace {

py::tuple to_python(const Tally& t) {
  return py::make_tuple(t.loglik, t.clamped, t.rejected, t.floored, t.unconverged);
}

Array<double> to_array(const std::vector<double>& x) {
  return Array<double>(py::ssize_t(x.size()), x.data());
}

// In Python a SegmentResult is a dictionary of arrays, as the result of any task is.
constexpr std::pair<const char*, std::vector<double> SegmentResult::*> segment_arrays[] = {
    {"gradient", &SegmentResult::gradient},
    {"start", &SegmentResult::start},
    {"end", &SegmentResult::end},
    {"start_bar", &SegmentResult::start_bar},
    {"end_bar", &SegmentResult::end_bar}};

py::dict to_python(const SegmentResult& result) {
  py::dict out;
  out["tally"] = to_python(result.tally);
  out["has_value"] = result.has_value;
  out["has_gradient"] = result.has_gradient;
  for (const auto& [name, member] : segment_arrays) out[name] = to_array(result.*member);
  return out;
}

SegmentResult to_segment_result(const py::handle& from) {
  const std::vector<double> t = to_vector<double>(from["tally"]);
  const auto count = [&](int index) { return std::int64_t(t.at(index)); };
  SegmentResult result{{t.at(0), count(1), count(2), count(3), count(4)},
                       py::bool_(from["has_value"]),
                       py::bool_(from["has_gradient"])};
  for (const auto& [name, member] : segment_arrays) result.*member = to_vector<double>(from[name]);
  return result;
}

// A Likelihood, together with the Python arrays that it borrows its currents from.
class Bound {
 public:
  Bound(const py::handle& py_scheme, const py::handle& layout, const py::handle& py_options,
        std::size_t cache_bytes)
      : core_(
            Problem(to_scheme(py_scheme), to_layout(layout, owners_), to_options(py_options), cache_bytes)) {}

  void check(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    without_gil([&](Interrupt& interrupt) { core_.check(values, interrupt); });
  }

  py::tuple value(const Array<double>& parameters, int threads) const {
    const double* values = checked(parameters);
    return to_python(
        without_gil([&](Interrupt& interrupt) { return core_.value(values, interrupt, threads); }));
  }

  // Goes on from `belief` unless it is None, and returns the last one too.
  py::tuple advance(const Array<double>& parameters, const py::object& belief) const {
    const double* values = checked(parameters);
    PlainBelief carried = belief.is_none() ? PlainBelief{} : to_belief(belief);
    const Tally tally =
        without_gil([&](Interrupt& interrupt) { return core_.advance(values, carried, interrupt); });
    return py::make_tuple(to_python(tally), from_belief(carried));
  }

  py::tuple value_and_gradient(const Array<double>& parameters, int threads) const {
    const double* values = checked(parameters);
    Array<double> gradient(parameters.size());
    double* out = gradient.mutable_data();
    const Tally tally = without_gil(
        [&](Interrupt& interrupt) { return core_.value_and_gradient(values, out, interrupt, threads); });
    return py::make_tuple(tally.loglik, gradient);
  }

  // Returns the tally, and a gradient for each sweep or an empty array.
  py::tuple by_sweep(const Array<double>& rows, bool gradient) const {
    require_shape(rows, {core_.problem().sweeps(), core_.problem().parameters()}, "parameters");
    Array<double> slopes({gradient ? rows.shape(0) : 0, rows.shape(1)});
    double* out = gradient ? slopes.mutable_data() : nullptr;
    const Tally tally =
        without_gil([&](Interrupt& interrupt) { return core_.by_sweep(rows.data(), out, interrupt); });
    return py::make_tuple(to_python(tally), slopes);
  }

  // The sweep that each segment begins in.
  py::list segments() const {
    py::list sweeps;
    for (const Segment& segment : core_.segments()) sweeps.append(segment.first_sweep);
    return sweeps;
  }

  bool interpolates() const { return core_.problem().plan.grid.covered > 0; }
  bool rows_take_lanes(std::int64_t rows) const { return core_.rows_take_lanes(rows); }

  py::list probe(const Array<double>& parameters) const {
    const double* values = checked(parameters);
    py::list run_ins;
    for (const RunIn& run_in :
         without_gil([&](Interrupt& interrupt) { return core_.probe(values, interrupt); }))
      run_ins.append(py::make_tuple(run_in.blocks, to_array(run_in.guess)));
    return run_ins;
  }

  py::dict run_segment(const Array<double>& parameters, std::size_t index, const py::tuple& py_run_in,
                       bool gradient) const {
    const double* values = checked(parameters);
    const RunIn run_in{py_run_in[0].cast<std::size_t>(), to_vector<double>(py_run_in[1])};
    const Purpose purpose = gradient ? Purpose::gradient : Purpose::value;
    return to_python(without_gil(
        [&](Interrupt& interrupt) { return core_.run_segment(values, index, run_in, purpose, interrupt); }));
  }

  // Returns the tally, and the gradient or an empty array.
  py::tuple join(const Array<double>& parameters, const py::list& py_results, bool gradient) const {
    const double* values = checked(parameters);
    std::vector<SegmentResult> results;
    for (const py::handle result : py_results) results.push_back(to_segment_result(result));
    Array<double> slopes(gradient ? parameters.size() : 0);
    double* out = gradient ? slopes.mutable_data() : nullptr;
    const Tally tally = without_gil(
        [&](Interrupt& interrupt) { return core_.join(values, std::move(results), out, interrupt); });
    return py::make_tuple(to_python(tally), slopes);
  }

  py::tuple filter(const Array<double>& parameters, bool covariance, bool variance_components) const {
    const double* values = checked(parameters);
    const py::ssize_t n = core_.problem().layout().intervals(), K = core_.problem().states();
    py::dict arrays;
    const auto add = [&](const char* name, auto array) {
      arrays[name] = array;
      return array.mutable_data();
    };
    const auto column = [&](const char* name) { return add(name, Array<double>(n)); };
    const auto component = [&](const char* name) { return variance_components ? column(name) : nullptr; };
    const Trace trace{column("mean"),
                      column("variance"),
                      component("open_channel_variance"),
                      component("instrument_variance"),
                      column("loglik"),
                      column("alpha"),
                      column("inflation"),
                      add("rejected", Array<bool>(n)),
                      add("converged", Array<bool>(n)),
                      add("occupancy", Array<double>({n, K})),
                      covariance ? add("covariance", Array<double>({n, K, K})) : nullptr,
                      component("sample_noise_variance"),
                      component("slow_noise_variance"),
                      component("rising_noise_variance"),
                      core_.problem().layout().has_circuit() ? column("voltage") : nullptr};
    const Tally tally =
        without_gil([&](Interrupt& interrupt) { return core_.filter(values, trace, interrupt); });
    return py::make_tuple(to_python(tally), arrays);
  }

  py::array batch(const Array<double>& rows, int threads) const {
    require_shape(rows, {-1, core_.problem().parameters()}, "parameters");
    const py::ssize_t count = rows.shape(0);
    Array<double> loglik(count);
    double* out = loglik.mutable_data();
    without_gil([&](Interrupt& interrupt) { core_.batch(rows.data(), count, out, threads, interrupt); });
    return loglik;
  }

  py::tuple batch_gradient(const Array<double>& rows, int threads) const {
    require_shape(rows, {-1, core_.problem().parameters()}, "parameters");
    const py::ssize_t count = rows.shape(0);
    Array<double> loglik(count), gradients({count, rows.shape(1)});
    double *values = loglik.mutable_data(), *slopes = gradients.mutable_data();
    without_gil([&](Interrupt& interrupt) {
      core_.batch_gradient(rows.data(), count, values, slopes, threads, interrupt);
    });
    return py::make_tuple(loglik, gradients);
  }

 private:
  const double* checked(const Array<double>& parameters) const {
    require_shape(parameters, {core_.problem().parameters()}, "parameters");
    return parameters.data();
  }

  py::list owners_;
  Likelihood core_;
};

}  // namespace

void bind_likelihood(py::module_& module) {
  py::class_<Bound>(module, "Likelihood", py::module_local())
      .def(py::init<py::handle, py::handle, py::handle, std::size_t>(), py::arg("scheme"), py::arg("layout"),
           py::arg("options"), py::arg("cache_bytes") = default_cache_bytes)
      .def("check", &Bound::check)
      .def("value", &Bound::value)
      .def("advance", &Bound::advance)
      .def("value_and_gradient", &Bound::value_and_gradient, py::arg("parameters"), py::arg("threads") = 1)
      .def("by_sweep", &Bound::by_sweep)
      .def("parts", &Bound::segments)
      .def("rows_take_lanes", &Bound::rows_take_lanes)
      .def("interpolates", &Bound::interpolates)
      .def("probe", &Bound::probe)
      .def("run_part", &Bound::run_segment)
      .def("join", &Bound::join)
      .def("filter", &Bound::filter)
      .def("batch", &Bound::batch)
      .def("batch_gradient", &Bound::batch_gradient);
}

}  // namespace macroir::bindings
