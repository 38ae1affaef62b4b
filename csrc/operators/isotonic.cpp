// sign * v is nondecreasing.
#include "kernels/levels.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Isotonic final : public OperatorWith<ProxJacobian, Conjugable, Measurable, Conic> {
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

  void to_dual_domain(Out y) const override {
    clip_partial_sums(y, sign_ > 0 ? 0 : -kInf, sign_ > 0 ? kInf : 0);
  }

  double minorant(In y, In v) const override { return dot(y, v); }

  // Beside the range of v, since adding a level to v changes nothing.
  Violation violation(In v) const override {
    const auto fall = [=, sign = sign_](Index j) { return sign * (v[j] - v[j + 1]); };
    const auto [least, most] = std::ranges::minmax(v);
    return {largest(length(v) - 1, fall), most - least};
  }

  std::vector<ConicPart> conic_parts(Index n) const override {
    return {{ConicPart::Kind::bounds, sign_ > 0 ? 0 : -kInf, sign_ > 0 ? kInf : 0, 0.0,
             first_differences(n)}};
  }

 private:
  double sign_;
};

const bool isotonic_registered = Operators::add("isotonic", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Isotonic>(a.number(0));
});

}  // namespace
}  // namespace psplit
