// sum_j w_j v_j log v_j on v >= 0.
#include "kernels/scalar.hpp"
#include "operators/positive.hpp"

namespace psplit {
namespace {

constexpr double kNegligibleStep = 1e-200;  // of |t|: keeps t / k from overflowing

class NegEntropy final : public OnPositives {
 public:
  explicit NegEntropy(Param weight) : weight_(std::move(weight)) { fix_sizes(weight_); }

  double value(In v) const override {
    const auto term = [=](Index j, double w) {
      return v[j] < 0 ? kInf : v[j] > 0 ? w * v[j] * logarithm(v[j]) : 0;
    };
    return sum(length(v), term, weight_);
  }

  void gradient(In v, Out g) const override {
    each(
        length(v), [=](Index j, double w) { g[j] = w > 0 ? w * (1 + logarithm(v[j])) : 0; },
        weight_);
  }

  // x + k (1 + log x) = t.
  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double w) {
      const double k = rho * d * w, inside = k * wright_omega(t[j] / k - 1 - logarithm(k));
      x[j] = k > kNegligibleStep * std::abs(t[j]) ? inside : greater(t[j], 0);
    };
    each(length(t), prox_of_entry, step.metric, weight_);
  }

  double cost(Index n) const override { return 60 * static_cast<double>(n); }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = envelope_curvature(step[j], x[j] > 0 ? weight_[j] / x[j] : kInf);
    }
  }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = w > 0 ? y[j] : lesser(y[j], 0); }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double w) {
      return y[j] * v[j] - (w > 0 ? w * exponential(y[j] / w - 1) : 0);
    };
    return sum(length(y), term, weight_);
  }

 private:
  Param weight_;
};

const bool entropy_registered = Operators::add("entropy", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<NegEntropy>(a.param(0));
});

}  // namespace
}  // namespace psplit
