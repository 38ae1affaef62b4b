// sum_j max(left_j r_j, right_j r_j) with r = v - center and left <= 0 <= right: the hinge and
// quantile losses.
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Kink final : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  Kink(Param center, Param left, Param right)
      : OperatorWith({.nonnegative = true, .separable = true, .diagonal_steps = true}),
        center_(std::move(center)),
        left_(std::move(left)),
        right_(std::move(right)) {
    fix_sizes(center_, left_, right_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double c, double left, double right) {
      return greater(left * (v[j] - c), right * (v[j] - c));
    };
    return sum(length(v), term, center_, left_, right_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double c, double left,
                                                   double right) {
      x[j] = clip(c, t[j] - rho * d * right, t[j] - rho * d * left);
    };
    each(length(t), prox_of_entry, step.metric, center_, left_, right_);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = x[j] == center_[j] && left_[j] < right_[j] ? 1 / step[j] : 0;
    }
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y), [=](Index j, double left, double right) { y[j] = clip(y[j], left, right); },
        left_, right_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double c) { return y[j] * (v[j] - c); };
    return sum(length(y), term, center_);
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::kinks, left_, right_, center_}};
  }

 private:
  Param center_, left_, right_;
};

const bool kink_registered = Operators::add("kink", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Kink>(a.param(0), a.param(1), a.param(2));
});

// The arguments are the center, the level tau and the weight.
const bool pinball_registered = Operators::add("pinball", [](const Arguments& a) -> OperatorPtr {
  const Param tau = a.param(1), weight = a.param(2);
  require(tau.uniform() || weight.uniform() || tau.size() == weight.size(), "the lengths differ");
  const Index n = std::max({tau.size(), weight.size(), Index{1}});
  Vec left(n), right(n);
  each(
      n,
      [l = Out(left), r = Out(right)](Index j, double t, double w) {
        l[j] = -w * t, r[j] = w * (1 - t);
      },
      tau, weight);
  const bool is_uniform = tau.uniform() && weight.uniform();
  const auto kept = [=](Vec& slopes) {
    return is_uniform ? Param(slopes[0]) : Param(std::move(slopes));
  };
  return std::make_shared<Kink>(a.param(0), kept(left), kept(right));
});

}  // namespace
}  // namespace psplit
