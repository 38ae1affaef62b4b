#include "bindings/common.hpp"
#include "kernels/fortran.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"

namespace psplit::bindings {
namespace {

void bind_lapack() {
  const py::dict routines =
      py::module_::import("scipy.linalg.cython_blas").attr("__pyx_capi__").attr("copy")();
  routines.attr("update")(py::module_::import("scipy.linalg.cython_lapack").attr("__pyx_capi__"));
  // A capsule is named by its C signature, which shows the width of the integers.
  const std::string signature = py::capsule(routines["dpotrf"]).name();
  const bool wide =
      signature.find("int64") != std::string::npos || signature.find("long") != std::string::npos;
  Fortran::bind_all([&](const char* name) { return py::capsule(routines[name]).get_pointer(); },
                    wide);
}

// Calls the function, and returns {tasks: (seconds, regions)}.
py::dict take_census(const py::function& run) {
  Census census;
  run();
  py::dict entries;
  for (const auto& [tasks, entry] : census.by_tasks)
    entries[py::int_(tasks)] = py::make_tuple(entry.seconds, entry.regions);
  return entries;
}

// The least and greatest entries; both are NaN if any entry is.
py::tuple extremes(const Array& array) {
  double least = kInf, most = -kInf;
  bool nan = false;
  for (const double value : view(array)) {
    least = lesser(least, value);
    most = greater(most, value);
    nan |= std::isnan(value);
  }
  if (nan) least = most = std::nan("");
  return py::make_tuple(least, most);
}

}  // namespace

std::shared_ptr<const py::object> hold(py::object object) {
  return {new py::object(std::move(object)),
          [](const py::object* held) { holding_gil([=] { delete held; }); }};
}

void run_released(int threads, const std::function<void()>& body,
                  const std::function<void()>& on_poll) {
  try {
    without_gil([&] {
      const Team team(threads);
      const InterruptScope scope([&] {
        run_or_abort([&] {
          if (PyErr_CheckSignals() != 0) throw py::error_already_set();
          if (on_poll) on_poll();
        });
      });
      body();
      trim_scratch();
    });
  } catch (const Abort& abort) {
    std::rethrow_exception(abort.cause);
  } catch (const std::length_error&) {
    throw std::bad_alloc();
  }
}

}  // namespace psplit::bindings

PYBIND11_MODULE(_core, module) {
  using namespace psplit::bindings;
  module.doc() = "The compiled core of psplit. Private.";
  bind_lapack();
  prepare_for_exit();
  bind_maps(module);
  bind_operators(module);
  bind_layouts(module);
  bind_solver(module);
  bind_stacks(module);
  bind_shards(module);
  bind_derivatives(module);
  bind_scripted(module);
  module.def("census", take_census);
  module.def("extremes", extremes);
  module.def("bound_blas_callers", psplit::Fortran::bound_callers);
  module.def("bound_processors", psplit::bound_processors);
  module.def("limit_workers_by", [](std::uintptr_t address) {
    psplit::limit_workers_by(reinterpret_cast<void (*)(int)>(address));
  });
  module.def("openmp_limit", psplit::openmp_limit);
  module.attr("isa") = psplit::isa_name();
  module.attr("openmp") = psplit::has_openmp();
}
