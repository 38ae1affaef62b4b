// lower <= v <= upper.
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Box final
    : public OperatorWith<Sparsifying, ProxJacobian, Restrictable, Polyhedral, Conjugable, Conic> {
 public:
  Box(Param lower, Param upper)
      : OperatorWith(
            {.constraint = true, .nonnegative = true, .separable = true, .diagonal_steps = true}),
        lower_(std::move(lower)),
        upper_(std::move(upper)) {
    fix_sizes(lower_, upper_);
  }

  void prox(In t, Step, Out x) const override {
    each(length(t), [=](Index j, double l, double u) { x[j] = clip(t[j], l, u); }, lower_, upper_);
  }

  void snap(In p, In y, Out v) const override {
    const auto pin = [=](Index j, double l, double u) {
      v[j] = ((y[j] != 0) & ((p[j] == l) | (p[j] == u))) ? p[j] : clip(v[j], l, u);
    };
    each(length(v), pin, lower_, upper_);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = x[j] == lower_[j] || x[j] == upper_[j] ? 1 / step[j] : 0;
    }
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<Box>(lower_.pick(keep), upper_.pick(keep));
  }

  Facets facets() const override { return {.lower = lower_, .upper = upper_}; }

  void to_dual_domain(Out y) const override {
    each(
        length(y),
        [=](Index j, double l, double u) {
          y[j] = clip(y[j], l > -kInf ? -kInf : 0, u < kInf ? kInf : 0);
        },
        lower_, upper_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double l, double u) {
      return y[j] * (v[j] - (y[j] > 0 ? u : y[j] < 0 ? l : 0));
    };
    return sum(length(y), term, lower_, upper_);
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::bounds, lower_, upper_}};
  }

 private:
  Param lower_, upper_;
};

const bool box_registered = Operators::add("box", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Box>(a.param(0), a.param(1));
});

}  // namespace
}  // namespace psplit
