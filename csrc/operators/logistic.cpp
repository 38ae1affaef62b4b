// sum_j w_j log(1 + exp(-y_j v_j)), with labels y of -1 and 1.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Logistic final : public OperatorWith<Curved, Hessian, Conjugable> {
 public:
  Logistic(Param y, Param weight)
      : OperatorWith(
            {.has_gradient = true, .nonnegative = true, .separable = true, .diagonal_steps = true}),
        y_(std::move(y)),
        weight_(std::move(weight)) {
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double y, double w) { return w * softplus(-y * v[j]); };
    return sum(length(v), term, y_, weight_);
  }

  void gradient(In v, Out g) const override {
    const auto slope = [=](Index j, double y, double w) { g[j] = -w * y * sigmoid(-y * v[j]); };
    each(length(v), slope, y_, weight_);
  }

  // The margin m = y x solves m - k sigmoid(-m) = y t, with k the weighted step.
  void prox(In t, Step step, Out x) const override {
    for (Index j = 0; j < length(t); ++j) {
      const double k = step[j] * weight_[j], start = y_[j] * t[j];
      const auto excess = [=](double m) {
        const double s = sigmoid(-m);
        return std::pair{m - start - k * s, 1 + k * s * (1 - s)};
      };
      x[j] = y_[j] * increasing_root(excess, start, start + k, clip(0, start, start + k));
    }
  }

  double cost(Index n) const override { return 12 * static_cast<double>(n); }

  bool curvature_bound(Out h) const override {
    each(length(h), [=](Index j, double w) { h[j] = w / 4; }, weight_);
    return true;
  }

  void hessian(In v, Curvature& W) const override {
    const Out h = W.diagonal;
    each(length(v), [=](Index j, double w) { h[j] = w * sigmoid(v[j]) * sigmoid(-v[j]); }, weight_);
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y),
        [=](Index j, double label, double w) { y[j] = -label * clip(-label * y[j], 0, w); }, y_,
        weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double label, double w) {
      const double missed = -label * y[j];
      return y[j] * v[j] - relative_entropy(missed, w) - relative_entropy(w - missed, w);
    };
    return sum(length(y), term, y_, weight_);
  }

 private:
  Param y_, weight_;
};

const bool logistic_registered = Operators::add("logistic", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Logistic>(a.param(0), a.param(1));
});

}  // namespace
}  // namespace psplit
