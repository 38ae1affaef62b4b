// c'v.
#include "kernels/vector.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Linear final : public OperatorWith<Curved, Restrictable, Conjugable> {
 public:
  explicit Linear(Param c)
      : OperatorWith({.has_gradient = true,
                      .affine = true,
                      .linear = true,
                      .nonnegative = c.min() == 0 && c.max() == 0,
                      .separable = true,
                      .diagonal_steps = true}),
        c_(std::move(c)) {
    fix_sizes(c_);
  }

  double value(In v) const override {
    return sum(length(v), [=](Index j, double c) { return c * v[j]; }, c_);
  }

  void gradient(In, Out g) const override {
    each(length(g), [=](Index j, double c) { g[j] = c; }, c_);
  }

  void prox(In t, Step step, Out x) const override {
    each(
        length(t), [=, rho = step.rho](Index j, double d, double c) { x[j] = t[j] - rho * d * c; },
        step.metric, c_);
  }

  bool curvature_bound(Out h) const override {
    fill(h, 0);
    return true;
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<Linear>(c_.pick(keep));
  }

  void to_dual_domain(Out y) const override { gradient({}, y); }

  double minorant(In y, In v) const override { return dot(y, v); }

 private:
  Param c_;
};

const bool linear_registered = Operators::add("linear", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Linear>(a.param(0));
});

}  // namespace
}  // namespace psplit
