// sum_j w_j |v_j - b_j|^p / p, for p > 1. Its gradient is not Lipschitz, so it steps backward.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Power final : public OperatorWith<ProxJacobian, Conjugable> {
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
    const auto term = [=, p = p_](Index j, double b, double w) {
      return w > 0 ? w * std::pow(std::abs(v[j] - b), p) : 0;
    };
    return sum(length(v), term, b_, weight_) / p_;
  }

  void gradient(In v, Out g) const override {
    for (Index j = 0; j < length(v); ++j) {
      g[j] = std::copysign(weight_[j] * std::pow(std::abs(v[j] - b_[j]), p_ - 1), v[j] - b_[j]);
    }
  }

  // The distance r from b solves r + k r^(p - 1) = |t - b|, where each part bounds it.
  void prox(In t, Step step, Out x) const override {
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

  double cost(Index n) const override { return 600 * static_cast<double>(n); }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      const double h = (p_ - 1) * std::pow(std::abs(x[j] - b_[j]), p_ - 2);
      W.diagonal[j] = weight_[j] > 0 ? envelope_curvature(step[j], weight_[j] * h) : 0;
    }
  }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = w > 0 ? y[j] : 0; }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=, q = p_ / (p_ - 1)](Index j, double b, double w) {
      return y[j] * (v[j] - b) - w * std::pow(ratio(std::abs(y[j]), w), q) / q;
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
