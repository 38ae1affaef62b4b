// Conversions between Python and the core. Every length is checked here, on the way in.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "bindings/gil.hpp"
#include "driver/batch.hpp"
#include "problem/stack.hpp"

namespace psplit::bindings {

namespace py = pybind11;

// NumPy's NPY_ARRAY_ALIGNED. Arrays that come off a socket, as Dask's do, may start at any byte.
inline constexpr int kAligned = 0x0100;

template <class T>
using ArrayOf = py::array_t<T, py::array::c_style | py::array::forcecast | kAligned>;
using Array = ArrayOf<double>;
using IndexArray = ArrayOf<Index>;

// A guess at the cost of a callback: the call itself, and a few passes over each entry.
inline constexpr double kPythonCallCost = 2e4, kPythonEntryCost = 30;

using MapHandle = Each<LinearMap>;
using OperatorHandle = Each<Operator>;

template <class T>
const std::shared_ptr<const T>& only(const Each<T>& handle) {
  require(!handle.varies(), "this holds an Each, and so stands for many: pass it to solve_batch");
  return handle.shared;
}

inline In view(const Array& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}
inline Out mutable_view(Array& array) {
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}
inline Array to_array(In values) { return Array(length(values), values.data()); }

py::list to_list(const auto& items) {
  py::list list;
  for (const auto& item : items) list.append(item);
  return list;
}

inline double number_or_nan(py::handle object) {
  return object.is_none() ? std::nan("") : py::cast<double>(object);
}

inline Vec to_vec(py::handle object) {
  if (object.is_none()) return {};
  const auto array = py::cast<Array>(object);
  return {array.data(), array.data() + array.size()};
}

inline Indices to_indices(py::handle object) {
  const auto array = py::cast<IndexArray>(object);
  return {array.data(), array.data() + array.size()};
}

inline MapPtr to_map(py::handle object) {
  return object.is_none() ? nullptr : only(py::cast<MapHandle&>(object));
}

// A reference that any thread may copy or drop.
std::shared_ptr<const py::object> hold(py::object object);

// An argument of two axes has a row for each problem of a stack, and makes the result vary.
MapHandle make_map(const std::string& name, const py::args& args);
OperatorHandle make_operator(const std::string& name, const py::args& args);

inline void check_problem(Index k, Index count) {
  if (k < 0 || k >= count) throw std::out_of_range("the stack has no such problem");
}

struct LayoutHandle {
  std::shared_ptr<const Layout> layout;
};

struct StackHandle {
  Stack stack;
  Array constants;
};

inline Out writable(py::handle object, Index count) {
  using Writable = py::array_t<double, py::array::c_style>;
  require(py::isinstance<Writable>(object), "expected an array to write into");
  auto array = py::reinterpret_borrow<Writable>(object);
  require(array.ndim() == 2 && array.shape(0) == count, "expected a row for each problem");
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

Observer to_observer(py::handle function, bool every_iteration);

// Runs user code with the GIL. Ctrl-C may land inside it, and must still end a whole batch.
inline void run_user_code(const std::function<void()>& body) {
  holding_gil([&] {
    try {
      body();
    } catch (const py::error_already_set& error) {
      if (!error.matches(PyExc_Exception)) throw Abort{std::current_exception()};
      throw;
    }
  });
}

// For code of which any exception ends a whole batch.
inline void run_or_abort(const std::function<void()>& body) {
  holding_gil([&] {
    try {
      body();
    } catch (const std::exception&) {
      throw Abort{std::current_exception()};
    }
  });
}

// Calls function(copy of in, extra...), and copies what it returns to `out`.
template <class... Extra>
void call_python(const py::object& function, In in, Out out, Extra... extra) {
  run_user_code([&] {
    const auto result =
        py::cast<Array>(call_with(function, py::make_tuple(to_array(in), extra...)));
    require(result.size() == length(out), "a Python function returned the wrong length");
    std::ranges::copy(view(result), out.begin());
  });
}

// Runs body() without the GIL, on `threads` threads, and lets Ctrl-C interrupt it.
void run_released(int threads, const std::function<void()>& body,
                  const std::function<void()>& on_poll = {});

OperatorHandle user_operator(std::string name, const py::object& prox, const py::object& gradient,
                             const py::object& value, const Array& parameters, double lipschitz,
                             bool potential, bool cocoercive, bool constraint);

void bind_maps(py::module_& module);
void bind_operators(py::module_& module);
void bind_layouts(py::module_& module);
void bind_solver(py::module_& module);
void bind_stacks(py::module_& module);
void bind_shards(py::module_& module);
void bind_derivatives(py::module_& module);
void bind_scripted(py::module_& module);

// What presolve did comes last, as a line of the plan.
inline py::list list_parts(const std::set<std::string_view>& used, const std::string& presolve) {
  py::list parts = to_list(used);
  if (!presolve.empty()) parts.append("presolve: " + presolve);
  return parts;
}

}  // namespace psplit::bindings
