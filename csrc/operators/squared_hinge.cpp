// sum_j w_j max(0, 1 - y_j v_j)^2, with labels y of -1 and 1.
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class SquaredHinge final : public OperatorWith<Curved, Hessian, Conjugable> {
 public:
  SquaredHinge(Param y, Param weight)
      : OperatorWith(
            {.has_gradient = true, .nonnegative = true, .separable = true, .diagonal_steps = true}),
        y_(std::move(y)),
        weight_(std::move(weight)) {
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double y, double w) { return w * square(shortfall(y, v[j])); };
    return sum(length(v), term, y_, weight_);
  }

  void gradient(In v, Out g) const override {
    const auto slope = [=](Index j, double y, double w) { g[j] = -2 * w * y * shortfall(y, v[j]); };
    each(length(v), slope, y_, weight_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double y, double w) {
      const double k = 2 * rho * d * w;
      x[j] = t[j] + y * shortfall(y, t[j]) * k / (1 + k);
    };
    each(length(t), prox_of_entry, step.metric, y_, weight_);
  }

  bool curvature_bound(Out h) const override {
    each(length(h), [=](Index j, double w) { h[j] = 2 * w; }, weight_);
    return true;
  }

  void hessian(In v, Curvature& W) const override {
    for (Index j = 0; j < length(v); ++j)
      W.diagonal[j] = shortfall(y_[j], v[j]) > 0 ? 2 * weight_[j] : 0;
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y),
        [=](Index j, double label, double w) { y[j] = w > 0 && label * y[j] < 0 ? y[j] : 0; }, y_,
        weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double label, double w) {
      return y[j] * (v[j] - label - ratio(y[j], 4 * w));
    };
    return sum(length(y), term, y_, weight_);
  }

 private:
  static double shortfall(double y, double v) { return greater(1 - y * v, 0); }

  Param y_, weight_;
};

const bool squared_hinge_registered =
    Operators::add("squared_hinge", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<SquaredHinge>(a.param(0), a.param(1));
    });

}  // namespace
}  // namespace psplit
