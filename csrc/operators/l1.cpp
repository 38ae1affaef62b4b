// sum_j w_j |v_j - center_j|.
#include "operators/conic.hpp"

namespace psplit {
namespace {

class L1 final
    : public OperatorWith<Sparsifying, ProxJacobian, Restrictable, Polyhedral, Conjugable, Conic> {
 public:
  L1(Param weight, Param center)
      : OperatorWith({.nonnegative = true, .separable = true, .diagonal_steps = true}),
        weight_(std::move(weight)),
        center_(std::move(center)) {
    fix_sizes(weight_, center_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double w, double c) { return w * std::abs(v[j] - c); };
    return sum(length(v), term, weight_, center_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double w, double c) {
      x[j] = clip(c, t[j] - rho * d * w, t[j] + rho * d * w);
    };
    each(length(t), prox_of_entry, step.metric, weight_, center_);
  }

  void snap(In p, In, Out v) const override {
    const auto pin = [=](Index j, double w, double c) {
      v[j] = ((p[j] == c) & (w > 0)) ? c : v[j];
    };
    each(length(v), pin, weight_, center_);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = x[j] == center_[j] && weight_[j] > 0 ? 1 / step[j] : 0;
    }
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<L1>(weight_.pick(keep), center_.pick(keep));
  }

  Facets facets() const override { return {.weight = weight_, .center = center_}; }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = clip(y[j], -w, w); }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double c) { return y[j] * (v[j] - c); };
    return sum(length(y), term, center_);
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::kinks, weight_.times(-1), weight_, center_}};
  }

 private:
  Param weight_, center_;
};

const bool l1_registered = Operators::add("l1", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<L1>(a.param(0), a.param(1));
});

}  // namespace
}  // namespace psplit
