// |v - center| <= radius.
#include "kernels/scalar.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class L2Ball final
    : public OperatorWith<Measurable, ProxJacobian, Restrictable, Conjugable, Conic> {
 public:
  L2Ball(double radius, Param center)
      : OperatorWith({.constraint = true, .nonnegative = true, .diagonal_steps = true}),
        radius_(radius),
        center_(std::move(center)) {
    fix_sizes(center_);
  }

  // x - c = (t - c) / (1 + mu d).
  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, mu = multiplier(t, step.metric)](Index j, double d, double c) {
      x[j] = mu == 0 ? t[j] : c + (t[j] - c) / (1 + mu * d);
    };
    each(length(t), prox_of_entry, step.metric, center_);
  }

  double cost(Index n) const override { return 20 * static_cast<double>(n); }

  Violation violation(In v) const override {
    const double away =
        sum(length(v), [=](Index j, double c) { return square(v[j] - c); }, center_);
    return {greater(std::sqrt(away) - radius_, 0), radius_};
  }

  void envelope_hessian(In t, Step step, In x, Curvature& W) const override {
    const double mu = multiplier(t, step.metric);
    const auto normal = [&](Index j) { return (x[j] - center_[j]) / (1 + mu * step.metric[j]); };
    double weighted_square = 0;
    for (Index j = 0; j < length(t); ++j)
      weighted_square += step[j] * normal(j) * (x[j] - center_[j]);
    for (Index j = 0; j < length(t); ++j) {
      W.diagonal[j] = envelope_curvature(step[j], mu / step.rho);
      W.updates.add(j, mu > 0 && weighted_square > 0 ? normal(j) / std::sqrt(weighted_square) : 0);
    }
    W.updates.end_row();
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return is_zero_outside(center_, keep) ? std::make_shared<L2Ball>(radius_, center_.pick(keep))
                                          : nullptr;
  }
  void mark_needed(Out marks) const override { mark_nonzeros(center_, marks); }

  void to_dual_domain(Out) const override {}

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double c) { return y[j] * (v[j] - c); };
    return sum(length(y), term, center_) - radius_ * norm(y);
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {
        {radius_ > 0 ? ConicPart::Kind::l2_ball : ConicPart::Kind::bounds, 0.0, radius_, center_}};
  }

 private:
  // Newton on 1 / |x - c|, which is concave in mu, and linear if the metric is uniform.
  double multiplier(In t, const Param& metric) const {
    if (radius_ == 0) return kInf;
    double mu = 0;
    for (int round = 0; round < kMostNewtonRounds; ++round) {
      const auto terms = [=](Index j, double d, double c) {
        const double inverse = 1 / (1 + mu * d), part = square((t[j] - c) * inverse);
        return std::array{part, part * d * inverse};
      };
      const auto [squares, slope] = sum(length(t), terms, metric, center_);
      const double excess = std::sqrt(squares) / radius_ - 1;
      if (!(excess > 0)) break;
      mu += excess * squares / slope;
      if (metric.uniform() || excess < kLastNewtonStep) break;
    }
    return mu;
  }

  double radius_;
  Param center_;
};

const bool l2_ball_registered = Operators::add("l2_ball", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<L2Ball>(a.number(0), a.param(1));
});

}  // namespace
}  // namespace psplit
