// low <= a'v <= high: halfspaces and hyperplanes.
#include "operators/conic.hpp"

namespace psplit {
namespace {

constexpr double kMostCancellation = 100;  // the sum of |a_j v_j|, over the size given to the level

class Slab final
    : public OperatorWith<Measurable, ProxJacobian, Restrictable, Polyhedral, Conjugable, Conic> {
 public:
  Slab(Param a, double low, double high)
      : OperatorWith({.constraint = true, .nonnegative = true, .diagonal_steps = true}),
        a_(std::move(a)),
        low_(low),
        high_(high) {
    fix_sizes(a_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto [level, weighted_square] = measure(t, step.metric);
    const double shift = weighted_square > 0 ? excess(level) / weighted_square : 0;
    each(
        length(t), [=](Index j, double d, double a) { x[j] = t[j] - shift * d * a; }, step.metric,
        a_);
  }

  // A level that cancels to nothing is compared with a share of its parts.
  Violation violation(In v) const override {
    const auto [level, parts] = sum(
        length(v), [=](Index j, double a) { return std::array{a * v[j], std::abs(a * v[j])}; }, a_);
    return {std::abs(excess(level)),
            std::max(std::abs(level - excess(level)), parts / kMostCancellation)};
  }

  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    const auto [level, weighted_square] = measure(t, step.metric);
    const bool active = weighted_square > 0 && (level <= low_ || level >= high_);
    const double factor = active ? 1 / std::sqrt(step.rho * weighted_square) : 0;
    for (Index j = 0; j < length(t); ++j) {
      W.diagonal[j] = 0;
      if (a_[j] != 0) W.updates.add(j, factor * a_[j]);
    }
    W.updates.end_row();
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<Slab>(a_.pick(keep), low_, high_);
  }

  Facets facets() const override { return {.normal = a_, .low = low_, .high = high_}; }

  void to_dual_domain(Out y) const override {
    const double mu = clip(multiplier(y), low_ > -kInf ? -kInf : 0, high_ < kInf ? kInf : 0);
    each(length(y), [=](Index j, double a) { y[j] = mu * a; }, a_);
  }

  double minorant(In y, In v) const override {
    const double mu = multiplier(y);
    return mu == 0 ? 0 : mu * (measure(v, kOnes)[0] - (mu > 0 ? high_ : low_));
  }

  std::vector<ConicPart> conic_parts(Index n) const override {
    return {{ConicPart::Kind::bounds, low_, high_, 0.0, single_row(a_, n)}};
  }

 private:
  double excess(double level) const { return level - clip(level, low_, high_); }

  double multiplier(In y) const {
    const auto [along, squares] = measure(y, kOnes);
    return ratio(along, squares);
  }

  std::array<double, 2> measure(In t, const Param& metric) const {
    const auto terms = [=](Index j, double d, double a) { return std::array{a * t[j], d * a * a}; };
    return sum(length(t), terms, metric, a_);
  }

  Param a_;
  double low_, high_;
};

const bool slab_registered = Operators::add("slab", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Slab>(a.param(0), a.number(1), a.number(2));
});

}  // namespace
}  // namespace psplit
