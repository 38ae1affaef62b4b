// w max_j |v_j|.
#include "kernels/levels.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class MaxNorm final : public OperatorWith<ProxJacobian, Restrictable, Conjugable, Conic> {
 public:
  explicit MaxNorm(double weight)
      : OperatorWith({.nonnegative = true, .diagonal_steps = true}), weight_(weight) {
    require(weight >= 0, "the weight is negative");
  }

  double value(In v) const override { return weight_ * max_abs(v); }

  // Clips t at the level above which its excess, over the steps, adds up to w.
  void prox(In t, Step step, Out x) const override {
    if (!all_finite(t)) return copy(t, x);
    const Scratch weights(length(t));
    const auto prepare = [=, w = weights.view()](Index j, double d) {
      x[j] = std::abs(t[j]);
      w[j] = 1 / d;
    };
    each(length(t), prepare, step.metric);
    const WaterLevel level = water_level(x, weights, step.rho * weight_);
    each(length(t), [=, cap = greater(level.peak - level.depth, 0)](Index j) {
      x[j] = clip(t[j], -cap, cap);
    });
  }

  double cost(Index n) const override { return 30 * static_cast<double>(n); }

  // The clipped entries move together, unless they are all zero.
  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    const double cap = max_abs(x);
    for (Index j = 0; j < length(x); ++j) {
      const bool clipped = weight_ > 0 && std::abs(x[j]) == cap;
      W.diagonal[j] = clipped ? 1 / step[j] : 0;
      if (clipped && cap > 0) W.downdates.add(j, x[j] / cap);
    }
    W.downdates.end_row();
  }

  OperatorPtr restricted(const Indices&) const override {
    return std::make_shared<MaxNorm>(weight_);
  }

  void to_dual_domain(Out y) const override {
    const double size = l1_norm(y);
    if (size > weight_) scale(weight_ / size, y);
  }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{weight_ > 0 ? ConicPart::Kind::max_norm : ConicPart::Kind::kinks, 0.0, weight_}};
  }

 private:
  double weight_;
};

const bool max_norm_registered = Operators::add("max_norm", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<MaxNorm>(a.number(0));
});

}  // namespace
}  // namespace psplit
