// sum_j w_j huber(v_j - b_j): r^2 / 2 up to delta, then delta (|r| - delta / 2).
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Huber final : public OperatorWith<Curved, Hessian, Restrictable, Conjugable, Conic> {
 public:
  Huber(Param b, Param delta, Param weight)
      : OperatorWith(
            {.has_gradient = true, .nonnegative = true, .separable = true, .diagonal_steps = true}),
        b_(std::move(b)),
        delta_(std::move(delta)),
        weight_(std::move(weight)) {
    fix_sizes(b_, delta_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double b, double delta, double w) {
      const double slope = clip(v[j] - b, -delta, delta);
      return w * slope * (v[j] - b - slope / 2);
    };
    return sum(length(v), term, b_, delta_, weight_);
  }

  void gradient(In v, Out g) const override {
    const auto slope = [=](Index j, double b, double delta, double w) {
      g[j] = w * clip(v[j] - b, -delta, delta);
    };
    each(length(v), slope, b_, delta_, weight_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double b, double delta,
                                                   double w) {
      const double k = rho * d * w;
      x[j] = t[j] - k * clip((t[j] - b) / (1 + k), -delta, delta);
    };
    each(length(t), prox_of_entry, step.metric, b_, delta_, weight_);
  }

  bool curvature_bound(Out h) const override {
    each(length(h), [=](Index j, double w) { h[j] = w; }, weight_);
    return true;
  }

  void hessian(In v, Curvature& W) const override {
    for (Index j = 0; j < length(v); ++j) {
      W.diagonal[j] = std::abs(v[j] - b_[j]) <= delta_[j] ? weight_[j] : 0;
    }
  }

  OperatorPtr restricted(const Indices& keep) const override {
    return std::make_shared<Huber>(b_.pick(keep), delta_.pick(keep), weight_.pick(keep));
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y),
        [=](Index j, double delta, double w) { y[j] = clip(y[j], -w * delta, w * delta); }, delta_,
        weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double b, double w) {
      return y[j] * (v[j] - b - ratio(y[j], 2 * w));
    };
    return sum(length(y), term, b_, weight_);
  }

  std::vector<ConicPart> conic_parts(Index n) const override {
    Vec slopes(n), smoothing(n);
    for (Index j = 0; j < n; ++j) {
      slopes[j] = weight_[j] * delta_[j];
      smoothing[j] = weight_[j] > 0 ? 1 / weight_[j] : 0;
    }
    const Param upper(std::move(slopes));
    return {{.kind = ConicPart::Kind::kinks,
             .lower = upper.times(-1),
             .upper = upper,
             .center = b_,
             .smoothing = Param(std::move(smoothing))}};
  }

 private:
  Param b_, delta_, weight_;
};

const bool huber_registered = Operators::add("huber", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Huber>(a.param(0), a.param(1), a.param(2));
});

}  // namespace
}  // namespace psplit
