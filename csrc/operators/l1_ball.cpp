// sum_j |v_j| <= radius.
#include "kernels/levels.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class L1Ball final
    : public OperatorWith<Measurable, Sparsifying, ProxJacobian, Restrictable, Conjugable, Conic> {
 public:
  explicit L1Ball(double radius)
      : OperatorWith({.constraint = true, .nonnegative = true, .diagonal_steps = true}),
        radius_(radius) {
    require(radius >= 0, "the radius is negative");
  }

  void prox(In t, Step step, Out x) const override {
    if (!(l1_norm(t) > radius_ && all_finite(t))) return copy(t, x);
    const Scratch weights(length(t));
    each(
        length(t),
        [=, w = weights.view()](Index j, double d) { x[j] = std::abs(t[j]) / (w[j] = d); },
        step.metric);
    const WaterLevel level = water_level(x, weights, radius_);
    const auto shrink = [=](Index j, double d) {
      x[j] = std::copysign(d * level.above(std::abs(t[j]) / d), t[j]) + 0.0;
    };
    each(length(t), shrink, step.metric);
  }

  double cost(Index n) const override { return 30 * static_cast<double>(n); }
  Violation violation(In v) const override { return {greater(l1_norm(v) - radius_, 0), radius_}; }

  void envelope_hessian(In t, Step step, In x, Curvature& W) const override {
    const bool active = l1_norm(t) > radius_;
    double free = 0;
    for (Index j = 0; j < length(x); ++j) free += x[j] != 0 ? step[j] : 0;
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = active && x[j] == 0 ? 1 / step[j] : 0;
      W.updates.add(j, active && x[j] != 0 ? std::copysign(1 / std::sqrt(free), x[j]) : 0);
    }
    W.updates.end_row();
  }

  OperatorPtr restricted(const Indices&) const override {
    return std::make_shared<L1Ball>(radius_);
  }

  void to_dual_domain(Out) const override {}

  double minorant(In y, In v) const override { return dot(y, v) - radius_ * max_abs(y); }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{radius_ > 0 ? ConicPart::Kind::l1_ball : ConicPart::Kind::bounds, 0.0, radius_}};
  }

 private:
  double radius_;
};

const bool l1_ball_registered = Operators::add("l1_ball", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<L1Ball>(a.number(0));
});

}  // namespace
}  // namespace psplit
