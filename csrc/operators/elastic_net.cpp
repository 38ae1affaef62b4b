// sum_j a_j |v_j| + b_j v_j^2 / 2.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class ElasticNet final : public OperatorWith<Sparsifying, ProxJacobian, Conjugable> {
 public:
  ElasticNet(Param a, Param b)
      : OperatorWith({.nonnegative = true, .separable = true, .diagonal_steps = true}),
        a_(std::move(a)),
        b_(std::move(b)) {
    fix_sizes(a_, b_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double a, double b) {
      return a * std::abs(v[j]) + b * square(v[j]) / 2;
    };
    return sum(length(v), term, a_, b_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double a, double b) {
      x[j] = shrink(t[j], rho * d * a) / (1 + rho * d * b);
    };
    each(length(t), prox_of_entry, step.metric, a_, b_);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = envelope_curvature(step[j], x[j] == 0 && a_[j] > 0 ? kInf : b_[j]);
    }
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y), [=](Index j, double a, double b) { y[j] = b > 0 ? y[j] : clip(y[j], -a, a); },
        a_, b_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double a, double b) {
      return y[j] * v[j] - ratio(square(shrink(y[j], a)), 2 * b);
    };
    return sum(length(y), term, a_, b_);
  }

 private:
  Param a_, b_;
};

const bool elastic_net_registered =
    Operators::add("elastic_net", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<ElasticNet>(a.param(0), a.param(1));
    });

}  // namespace
}  // namespace psplit
