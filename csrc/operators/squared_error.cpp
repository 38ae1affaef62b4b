// sum_j w_j (v_j - b_j)^2 / 2.
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class SquaredError final : public OperatorWith<Curved, Restrictable, Conjugable> {
 public:
  SquaredError(Param b, Param weight)
      : OperatorWith({.has_gradient = true,
                      .affine = true,
                      .nonnegative = true,
                      .separable = true,
                      .diagonal_steps = true}),
        b_(std::move(b)),
        weight_(std::move(weight)) {
    fix_sizes(b_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double b, double w) { return w * square(v[j] - b); };
    return sum(length(v), term, b_, weight_) / 2;
  }

  void gradient(In v, Out g) const override {
    each(length(v), [=](Index j, double b, double w) { g[j] = w * (v[j] - b); }, b_, weight_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double b, double w) {
      x[j] = (t[j] + rho * d * w * b) / (1 + rho * d * w);
    };
    each(length(t), prox_of_entry, step.metric, b_, weight_);
  }

  bool curvature_bound(Out h) const override {
    each(length(h), [=](Index j, double w) { h[j] = w; }, weight_);
    return true;
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<SquaredError>(b_.pick(keep), weight_.pick(keep));
  }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = w > 0 ? y[j] : 0; }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double b, double w) {
      return y[j] * (v[j] - b - ratio(y[j], 2 * w));
    };
    return sum(length(y), term, b_, weight_);
  }

 private:
  Param b_, weight_;
};

const bool squared_error_registered =
    Operators::add("squared_error", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<SquaredError>(a.param(0), a.param(1));
    });

}  // namespace
}  // namespace psplit
