// Taking the GIL from any thread, even while Python exits.
//
// Python then ends a thread that wants the GIL by unwinding it, which C++ and OpenMP answer by
// aborting the process. Such a thread is put to sleep for good instead, as Python 3.14 does.
#pragma once

#include <pybind11/pybind11.h>

#include <functional>

namespace psplit::bindings {

void holding_gil(const std::function<void()>& body);
void without_gil(const std::function<void()>& body);

// Calls Python from inside holding_gil(). A plain call would, on being unwound, free its arguments
// without the GIL before the thread is put to sleep.
pybind11::object call_with(pybind11::handle function, const pybind11::tuple& arguments);

// Call it once, at import.
void prepare_for_exit();

}  // namespace psplit::bindings
