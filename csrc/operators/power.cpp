// sum_j w_j |v_j - b_j|^p / p, for p > 1. Its gradient is not Lipschitz, so it steps backward.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Power final : public OperatorWith<ProxJacobian, Conjugable> {
  static constexpr double kImpact = 1.5;  // the power of market impact, which needs only roots

  // Calls body with the function r^(p - 1).
  auto with_slope(const auto& body) const {
    if (p_ == kImpact) return body([](double r) { return std::sqrt(r); });
    return body([q = p_ - 1](double r) { return std::pow(r, q); });
  }

 public:
  Power(double p, Param b, Param weight)
      : OperatorWith({.nonnegative = true, .separable = true, .diagonal_steps = true}),
        p_(p),
        b_(std::move(b)),
        weight_(std::move(weight)) {
    require(p > 1, "the power is not above one");
    fix_sizes(b_, weight_);
  }

  double value(In v) const override {
    return with_slope([&](const auto& slope) {
      const auto term = [=](Index j, double b, double w) {
        const double r = std::abs(v[j] - b);
        return w > 0 ? w * r * slope(r) : 0;
      };
      return sum(length(v), term, b_, weight_) / p_;
    });
  }

  void gradient(In v, Out g) const override {
    with_slope([&](const auto& slope) {
      const auto term = [=](Index j, double b, double w) {
        g[j] = std::copysign(w * slope(std::abs(v[j] - b)), v[j] - b);
      };
      each(length(v), term, b_, weight_);
    });
  }

  // The distance r from b solves r + k r^(p - 1) = |t - b|, where each part bounds it.
  void prox(In t, Step step, Out x) const override {
    if (p_ == kImpact) {
      const auto by_formula = [=, rho = step.rho](Index j, double d, double b, double w) {
        const double half = rho * d * w / 2, start = std::abs(t[j] - b);
        const double root = start / (half + std::sqrt(half * half + start));
        x[j] = half > 0 ? b + std::copysign(root * root, t[j] - b) : t[j];
      };
      return each(length(t), by_formula, step.metric, b_, weight_);
    }
    for (Index j = 0; j < length(t); ++j) {
      const double k = step[j] * weight_[j], start = std::abs(t[j] - b_[j]);
      const auto excess = [=, p = p_](double r) {
        const double dual_step = k * std::pow(r, p - 1);
        return std::pair{r + dual_step - start, 1 + (p - 1) * dual_step / r};
      };
      const double most = std::min(start, std::pow(start / k, 1 / (p_ - 1)));
      const double r = k > 0 && most > 0 ? increasing_root(excess, 0, most, most) : most;
      x[j] = b_[j] + std::copysign(r, t[j] - b_[j]);
    }
  }

  double cost(Index n) const override {
    return (p_ == kImpact ? 12 : 600) * static_cast<double>(n);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    with_slope([&, p = p_, rho = step.rho, out = Out(W.diagonal)](const auto& slope) {
      const double at_center = std::pow(0.0, 2 - p);
      const auto term = [=](Index j, double d, double b, double w) {
        const double r = std::abs(x[j] - b), inverse = r > 0 ? r / slope(r) : at_center;
        out[j] = w > 0 ? 1 / (rho * d + inverse / (w * (p - 1))) : 0;
      };
      each(length(x), term, step.metric, b_, weight_);
    });
  }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = w > 0 ? y[j] : 0; }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=, q = p_ / (p_ - 1)](Index j, double b, double w) {
      const double slope = ratio(std::abs(y[j]), w);
      return y[j] * (v[j] - b) - w * (q == 3 ? slope * slope * slope : std::pow(slope, q)) / q;
    };
    return sum(length(y), term, b_, weight_);
  }

 private:
  double p_;
  Param b_, weight_;
};

const bool power_registered = Operators::add("power", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Power>(a.number(0), a.param(1), a.param(2));
});

}  // namespace
}  // namespace psplit
