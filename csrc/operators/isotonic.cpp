// sign * v is nondecreasing.
#include "kernels/levels.hpp"
#include "kernels/vector.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Isotonic final : public OperatorWith<ProxJacobian> {
 public:
  explicit Isotonic(double sign)
      : OperatorWith({.constraint = true, .nonnegative = true, .diagonal_steps = true}),
        sign_(sign) {}

  void prox(In t, Step step, Out x) const override {
    each(length(t), [=, sign = sign_](Index j) { x[j] = sign * t[j]; });
    pool_rising(x, step.metric);
    scale(sign_, x);
  }

  double cost(Index n) const override { return 40 * static_cast<double>(n); }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    W.tie_runs(x, step, kOnes);
  }

 private:
  double sign_;
};

const bool isotonic_registered = Operators::add("isotonic", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Isotonic>(a.number(0));
});

}  // namespace
}  // namespace psplit
