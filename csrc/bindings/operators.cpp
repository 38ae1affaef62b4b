#include "bindings/common.hpp"
#include "kernels/vector.hpp"

namespace psplit::bindings {
namespace {

constexpr double kMetWithin = 1e-9;    // of the size of the constraint
constexpr double kOffsetShare = 1e-3;  // of the largest entry, since subtracting an offset rounds

const Operator& checked(const OperatorHandle& handle, const Array& v) {
  require(v.size() > 0 && only(handle)->accepts(v.size()), "the vector has the wrong length");
  return *handle.shared;
}

// A constraint counts as met to within rounding.
double value(const OperatorHandle& handle, const Array& v, int threads) {
  const Operator& op = checked(handle, v);
  double result = 0;
  run_released(threads, [&] {
    const auto [amount, size] = op.traits().constraint ? violation(op, view(v)) : Violation{};
    result = amount > kMetWithin * std::max(size, kOffsetShare * max_abs(view(v)))
                 ? kInf
                 : op.value(view(v));
  });
  return result;
}

Array prox(const OperatorHandle& handle, const Array& t, double rho, int threads) {
  const Operator& op = checked(handle, t);
  Array x(t.size());
  run_released(threads, [&, out = mutable_view(x)] { op.prox(view(t), {rho}, out); });
  return x;
}

Array gradient(const OperatorHandle& handle, const Array& v, int threads) {
  const Operator& op = checked(handle, v);
  Array g(v.size());
  run_released(threads, [&, out = mutable_view(g)] { op.gradient(view(v), out); });
  return g;
}

}  // namespace

void bind_operators(py::module_& module) {
  py::class_<OperatorHandle>(module, "Operator")
      .def("value", value)
      .def("prox", prox)
      .def("gradient", gradient)

      .def("has_value", [](const OperatorHandle& h) { return only(h)->traits().has_value; })
      .def("has_prox", [](const OperatorHandle& h) { return only(h)->traits().has_prox; })
      .def("is_linear", [](const OperatorHandle& h) { return only(h)->traits().linear; });
  module.def("user_operator", user_operator);
  module.def("make_operator", make_operator);
}

}  // namespace psplit::bindings
