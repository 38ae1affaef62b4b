#include "bindings/gil.hpp"

#include <atomic>
#include <thread>

#include "kernels/fortran.hpp"

namespace psplit::bindings {
namespace {

std::atomic<std::thread::id> exiting_thread;

bool is_finalising() {
#if PY_VERSION_HEX >= 0x030D0000
  return Py_IsFinalizing();
#else
  return _Py_IsFinalizing();
#endif
}

struct SleepAtExit {
  static void now() {
    while (is_finalising() && exiting_thread.load() != std::this_thread::get_id())
      std::this_thread::sleep_for(std::chrono::hours(1));
  }
  ~SleepAtExit() { now(); }
};

[[gnu::noinline]] void take_back(PyThreadState* state) {
  const SleepAtExit if_unwound;
  PyEval_RestoreThread(state);
}

}  // namespace

[[gnu::noinline]] void holding_gil(const std::function<void()>& body) {
  SleepAtExit::now();
  const SleepAtExit if_unwound_waiting;
  const pybind11::gil_scoped_acquire gil;
  const SleepAtExit if_unwound_inside;
  body();
}

[[gnu::noinline]] pybind11::object call_with(pybind11::handle function,
                                             const pybind11::tuple& arguments) {
  const SleepAtExit if_unwound;
  PyObject* result = PyObject_CallObject(function.ptr(), arguments.ptr());
  if (!result) throw pybind11::error_already_set();
  return pybind11::reinterpret_steal<pybind11::object>(result);
}

void without_gil(const std::function<void()>& body) {
  PyThreadState* state = PyEval_SaveThread();
  std::exception_ptr failure;
  try {
    body();
  } catch (...) {
    failure = std::current_exception();
  }
  take_back(state);
  if (failure) std::rethrow_exception(failure);
}

void prepare_for_exit() {
  pybind11::module_::import("atexit").attr("register")(
      pybind11::cpp_function([] { exiting_thread = std::this_thread::get_id(); }));
  Py_AtExit(Fortran::close);
}

}  // namespace psplit::bindings
