// v >= 0 and sum v = total.
#include "kernels/levels.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Simplex final : public OperatorWith<Measurable, Sparsifying, ProxJacobian, Restrictable,
                                          Polyhedral, Conjugable, Conic> {
 public:
  explicit Simplex(double total)
      : OperatorWith({.constraint = true, .nonnegative = true, .diagonal_steps = true}),
        total_(total) {
    require(total >= 0, "the total is negative");
  }

  // x_j = d_j max(t_j / d_j - level, 0).
  void prox(In t, Step step, Out x) const override {
    const Param& metric = step.metric.uniform() ? kOnes : step.metric;
    const Scratch weights(length(t));
    each(
        length(t), [=, w = weights.view()](Index j, double d) { x[j] = t[j] / (w[j] = d); },
        metric);
    const WaterLevel level = water_level(x, weights, total_);
    if (std::isnan(level.depth)) return fill(x, level.depth);
    each(length(t), [=](Index j, double d) { x[j] = d * level.above(t[j] / d); }, metric);
    if (level.wet == 1) x[level.top] = total_;
  }

  double cost(Index n) const override { return 30 * static_cast<double>(n); }

  Violation violation(In v) const override {
    const double mass = sum(length(v), [=](Index j) { return v[j]; });
    // Each sign is a row of its own, whose scale is a mean entry, and at most one.
    const double debt = largest(length(v), [=](Index j) { return -v[j]; }) *
                        greater(static_cast<double>(v.size()), total_);
    return {std::max(std::abs(mass - total_), debt), total_};
  }

  void snap(In p, In, Out v) const override {
    each(length(v), [=](Index j) { v[j] = p[j] == 0 ? 0 : greater(v[j], 0); });
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    double free = 0;
    for (Index j = 0; j < length(x); ++j) free += x[j] > 0 ? step[j] : 0;
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] = x[j] > 0 ? 0 : 1 / step[j];
      W.updates.add(j, x[j] > 0 ? 1 / std::sqrt(free) : 0);
    }
    W.updates.end_row();
  }

  OperatorPtr restricted(const Indices&) const override {
    return std::make_shared<Simplex>(total_);
  }

  Facets facets() const override {
    return {.lower = kZeros, .normal = kOnes, .low = total_, .high = total_};
  }

  void to_dual_domain(Out) const override {}

  double minorant(In y, In v) const override {
    const double top = std::ranges::max(y);
    const auto [below, mass] =
        sum(length(y), [=](Index j) { return std::array{(y[j] - top) * v[j], v[j]}; });
    return below + top * (mass - total_);
  }

  std::vector<ConicPart> conic_parts(Index n) const override {
    return {{ConicPart::Kind::bounds, 0.0, kInf},
            {ConicPart::Kind::bounds, total_, total_, 0.0, single_row(kOnes, n)}};
  }

 private:
  double total_;
};

const bool simplex_registered = Operators::add("simplex", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Simplex>(a.number(0));
});

}  // namespace
}  // namespace psplit
