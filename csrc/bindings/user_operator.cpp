// Operators whose functions the user wrote, in Python or behind the C interface.
#include "bindings/common.hpp"
#include "kernels/vector.hpp"
#include "psplit_operator.h"

namespace psplit::bindings {
namespace {

// None, a Python function that checks what it returns, or a LowLevelCallable of the right
// signature.
struct Function {
  std::shared_ptr<const py::object> object;
  void *address = nullptr, *user_data = nullptr;

  explicit Function(const py::object& given) : object(hold(given)) {
    if (!py::isinstance<py::tuple>(given)) return;
    const auto capsule = py::cast<py::capsule>(py::reinterpret_borrow<py::tuple>(given)[0]);
    address = capsule.get_pointer();
    user_data = PyCapsule_GetContext(capsule.ptr());
  }
};

// A step that has overflowed is not the user's to answer for, so their functions never see it.
class UserOperator final : public OperatorWith<Domain, Curved> {
 public:
  UserOperator(const Traits& traits, std::string name, std::array<Function, 3> functions,
               Vec parameters, double lipschitz)
      : OperatorWith(traits),
        name_(std::move(name)),
        prox_(functions[0]),
        gradient_(functions[1]),
        value_(functions[2]),
        parameters_(std::move(parameters)),
        lipschitz_(lipschitz) {
    offer_only_if<Domain>(!traits.has_gradient && !traits.constraint);
  }

  double value(In v) const override {
    if (!traits().has_value || traits().constraint) return 0;
    if (!all_finite(v)) return std::nan("");
    double result = 0;
    value_.address
        ? call<psplit_function_v1>(value_, "value", v, {&result, 1})
        : run_user_code([&] {
            result = py::cast<double>(call_with(*value_.object, py::make_tuple(to_array(v))));
          });
    return result;
  }

  void prox(In t, Step step, Out x) const override {
    if (!all_finite(t)) return fill(x, std::nan(""));
    if (!prox_.address) return call_python(*prox_.object, t, x, step[0]);
    call<psplit_prox_v1>(prox_, "prox", t, x, step[0]);
  }

  void gradient(In v, Out g) const override {
    if (!all_finite(v)) return fill(g, std::nan(""));
    if (!gradient_.address) return call_python(*gradient_.object, v, g);
    call<psplit_function_v1>(gradient_, "grad", v, g);
  }

  double cost(Index n) const override {
    return traits().calls_python ? kPythonCallCost + kPythonEntryCost * static_cast<double>(n)
                                 : 8 * static_cast<double>(n);
  }

  void project_domain(In v, Out p) const override { project_by_prox(*this, v, p); }

  bool curvature_bound(Out) const override { return false; }

  void apply_curvature_bound(In v, Out product) const override {
    copy(v, product);
    scale(lipschitz_, product);
  }

 private:
  template <class Signature, class... Extra>
  void call(const Function& function, const char* what, In in, Out out, Extra... extra) const {
    const auto compiled = reinterpret_cast<Signature*>(function.address);
    const int code = compiled(length(in), in.data(), extra..., out.data(), parameters_.data(),
                              function.user_data);
    if (code != 0)
      throw std::runtime_error(name_ + ": " + what + " failed with code " + std::to_string(code));
  }

  std::string name_;
  Function prox_, gradient_, value_;
  Vec parameters_;
  double lipschitz_;
};

}  // namespace

OperatorHandle user_operator(std::string name, const py::object& prox, const py::object& gradient,
                             const py::object& value, const Array& parameters, double lipschitz,
                             bool potential, bool cocoercive, bool constraint) {
  const std::array functions{Function(prox), Function(gradient), Function(value)};
  const auto in_python = [](const Function& f) { return !f.address && !f.object->is_none(); };
  const Traits traits{.has_value = constraint || !value.is_none(),
                      .has_prox = !prox.is_none(),
                      .has_gradient = !gradient.is_none(),
                      .potential = potential,
                      .cocoercive = cocoercive,
                      .constraint = constraint,
                      .nonnegative = constraint,
                      .opaque = true,
                      .calls_python = std::ranges::any_of(functions, in_python)};
  return {std::make_shared<UserOperator>(traits, std::move(name), functions, to_vec(parameters),
                                         lipschitz)};
}

}  // namespace psplit::bindings
