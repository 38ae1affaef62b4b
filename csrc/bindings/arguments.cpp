// Makes registered maps and operators from Python's arguments.
#include "bindings/common.hpp"

namespace psplit::bindings {
namespace {

constexpr Index kWorthBorrowing = 1 << 12;  // entries

bool is_real(py::handle array) {
  return py::reinterpret_borrow<py::array>(array).dtype().kind() == 'f';
}

bool is_varying(py::handle item) {
  if (PyFloat_Check(item.ptr())) return false;
  if (py::isinstance<py::array>(item)) return py::reinterpret_borrow<py::array>(item).ndim() == 2;
  if (py::isinstance<MapHandle>(item)) return py::cast<MapHandle&>(item).varies();
  return py::isinstance<OperatorHandle>(item) && py::cast<OperatorHandle&>(item).varies();
}

// A long array is borrowed if it is frozen, as only the Python layer's own copies are.
std::any to_numbers(py::handle object) {
  const auto array = py::cast<Array>(object);
  if (array.size() >= kWorthBorrowing && array.owndata() && !array.writeable())
    return Borrowed{view(array), hold(array)};
  return to_vec(array);
}

std::any to_argument(py::handle item) {
  if (PyFloat_Check(item.ptr()) || PyLong_Check(item.ptr())) return py::cast<double>(item);
  if (py::isinstance<py::array>(item)) return is_real(item) ? to_numbers(item) : to_indices(item);
  if (py::isinstance<MapHandle>(item)) return to_map(item);
  return only(py::cast<OperatorHandle&>(item));
}

template <class T>
std::any lend(const Each<T>& handle) {
  if (!handle.varies()) return lent(handle.shared);
  return Varying([&handle](Index k) { return std::any(handle.of(k)); });
}

// For a stack, nothing is copied or counted: `owners` keeps it all alive. One column is one number.
std::any lend_argument(py::handle item, py::list& owners) {
  owners.append(item);
  if (py::isinstance<MapHandle>(item)) return lend(py::cast<MapHandle&>(item));
  if (py::isinstance<OperatorHandle>(item)) return lend(py::cast<OperatorHandle&>(item));
  if (!py::isinstance<py::array>(item) || (!is_real(item) && !is_varying(item)))
    return to_argument(item);
  if (!is_real(item)) {
    const auto array = py::cast<IndexArray>(item);
    owners.append(array);
    return Varying([data = array.data(), count = array.shape(0), width = array.shape(1)](Index k) {
      check_problem(k, count);
      return std::any(Indices(data + k * width, data + (k + 1) * width));
    });
  }
  const auto array = py::cast<Array>(item);
  owners.append(array);
  if (array.ndim() != 2) return Borrowed{view(array), nullptr};
  return Varying([all = view(array), count = array.shape(0), width = array.shape(1)](Index k) {
    check_problem(k, count);
    return width == 1 ? std::any(all[k]) : Borrowed{all.subspan(k * width, width), nullptr};
  });
}

template <class T>
Each<T> make_registered(const std::string& name, const py::args& args) {
  const auto factory = Registry<T>::find(name);
  std::vector<std::any> values;
  values.reserve(args.size());
  if (std::none_of(args.begin(), args.end(), is_varying)) {
    for (const py::handle item : args) values.push_back(to_argument(item));
    return {factory(Arguments(std::move(values))), nullptr};
  }
  py::list owners;
  for (const py::handle item : args) values.push_back(lend_argument(item, owners));
  return {nullptr, [factory, all = Arguments(std::move(values)), held = hold(owners)](Index k) {
            return factory(all.of(k));
          }};
}

}  // namespace

MapHandle make_map(const std::string& name, const py::args& args) {
  return make_registered<LinearMap>(name, args);
}

OperatorHandle make_operator(const std::string& name, const py::args& args) {
  return make_registered<Operator>(name, args);
}

}  // namespace psplit::bindings
