// sum_j w_j (exp(v_j) - y_j v_j): the Poisson loss of counts y, whose means are exp(v).
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Poisson final : public OperatorWith<Curved, Exponential, Hessian, Conjugable> {
 public:
  Poisson(Param y, Param weight)
      : OperatorWith({.has_gradient = true, .separable = true, .diagonal_steps = true}),
        y_(std::move(y)),
        weight_(std::move(weight)) {
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double y, double w) { return mean(w, v[j]) - w * y * v[j]; };
    return sum(length(v), term, y_, weight_);
  }

  void gradient(In v, Out g) const override {
    each(
        length(v), [=](Index j, double y, double w) { g[j] = mean(w, v[j]) - w * y; }, y_, weight_);
  }

  // x + k exp(x) = t + k y. Of the two forms of its root, each cancels where the other does not.
  void prox(In t, Step step, Out x) const override {
    const auto solve = [=, rho = step.rho](Index j, double d, double y, double w) {
      const double k = rho * d * w, s = t[j] + k * y, dual_step = wright_omega(s + logarithm(k));
      x[j] = dual_step > 1 ? logarithm(dual_step / k) : s - dual_step;
    };
    each(length(t), solve, step.metric, y_, weight_);
  }

  double cost(Index n) const override { return 40 * static_cast<double>(n); }

  // There is no bound. The curvature of a fair fit serves to equilibrate and to take a first step.
  bool curvature_bound(Out h) const override {
    typical_argument(h);
    each(length(h), [=](Index j, double w) { h[j] = mean(w, h[j]); }, weight_);
    return true;
  }

  void typical_argument(Out v) const override { log_typical_means(y_, v); }

  void hessian(In v, Curvature& W) const override {
    each(length(v), [=, h = Out(W.diagonal)](Index j, double w) { h[j] = mean(w, v[j]); }, weight_);
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y),
        [=](Index j, double count, double w) { y[j] = w > 0 ? greater(y[j], -w * count) : 0; }, y_,
        weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double count, double w) {
      const double mean = y[j] + w * count;
      return y[j] * v[j] + mean - relative_entropy(mean, w);
    };
    return sum(length(y), term, y_, weight_);
  }

 private:
  static double mean(double w, double v) {
    const double grown = w * exponential(v);
    return w > 0 ? grown : 0;
  }

  Param y_, weight_;
};

const bool poisson_registered = Operators::add("poisson", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Poisson>(a.param(0), a.param(1));
});

}  // namespace
}  // namespace psplit
