// sum_j w_j (exp(a v_j) / a + y_j exp(-b v_j) / b), with a = 2 - p and b = p - 1 for a power p in
// (1, 2]: the Tweedie loss of amounts y, whose means are exp(v). At a = 0 the first part is v_j.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

// A Newton step this short leaves an error of its cube, which is rounding.
constexpr double kQuadraticReach = 1e-5;

// One coordinate's two exponentials, whose difference is its slope.
struct Exponentials {
  Exponentials(double power, double y, double v)
      : a(2 - power), b(power - 1), v(v), rising(exponential(a * v)) {
    const double grown = y * exponential(-b * v);
    falling = y > 0 ? grown : 0;
  }

  double value() const { return (a > 0 ? rising / a : v) + falling / b; }
  double slope() const { return rising - falling; }
  double curvature() const { return a * rising + b * falling; }

  double a, b, v, rising, falling;
};

class Tweedie final : public OperatorWith<Curved, Exponential, Hessian, Conjugable> {
 public:
  Tweedie(double power, Param y, Param weight)
      : OperatorWith({.has_gradient = true, .separable = true, .diagonal_steps = true}),
        power_(power),
        y_(std::move(y)),
        weight_(std::move(weight)) {
    require(power > 1 && power <= 2, "the power must be above 1, and at most 2");
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=, p = power_](Index j, double y, double w) {
      return weighted(w, Exponentials(p, y, v[j]).value());
    };
    return sum(length(v), term, y_, weight_);
  }

  void gradient(In v, Out g) const override {
    const auto slope = [=, p = power_](Index j, double y, double w) {
      g[j] = weighted(w, Exponentials(p, y, v[j]).slope());
    };
    each(length(v), slope, y_, weight_);
  }

  void prox(In t, Step step, Out x) const override {
    for (Index j = 0; j < length(t); ++j) x[j] = prox_of(t[j], step[j] * weight_[j], y_[j]);
  }

  double cost(Index n) const override { return 60 * static_cast<double>(n); }

  // There is no bound. Fisher's information at a fair fit serves in its place.
  bool curvature_bound(Out h) const override {
    typical_argument(h);
    const auto information = [=, a = 2 - power_](Index j, double w) {
      h[j] = w * exponential(a * h[j]);
    };
    each(length(h), information, weight_);
    return true;
  }

  void typical_argument(Out v) const override { log_typical_means(y_, v); }

  void hessian(In v, Curvature& W) const override {
    const auto curvature = [=, p = power_, h = Out(W.diagonal)](Index j, double y, double w) {
      h[j] = weighted(w, Exponentials(p, y, v[j]).curvature());
    };
    each(length(v), curvature, y_, weight_);
  }

  void to_dual_domain(Out u) const override {
    const auto clipped = [=, is_gamma = power_ == 2](Index j, double y, double w) {
      u[j] = w > 0 ? clip(u[j], y > 0 ? -kInf : 0, is_gamma ? w : kInf) : 0;
    };
    each(length(u), clipped, y_, weight_);
  }

  double minorant(In u, In v) const override {
    const auto term = [=, this](Index j, double y, double w) {
      return w > 0 ? w * minorant_of(u[j] / w, v[j], y) : 0;
    };
    return sum(length(u), term, y_, weight_);
  }

 private:
  static double weighted(double w, double amount) { return w > 0 ? w * amount : 0; }

  double prox_of(double t, double k, double y) const {
    if (!(k > 0)) return t;
    if (const double a = 2 - power_; y == 0) {
      const double dual_step = wright_omega(a * t + logarithm(a * k));
      return dual_step > 1 ? logarithm(dual_step / (a * k)) / a : t - dual_step / a;
    }
    const auto excess = [&](double x) {
      const Exponentials at(power_, y, x);
      return std::pair{x - t + k * at.slope(), 1 + k * at.curvature()};
    };
    const double fit = logarithm(y), low = lesser(t, fit), high = greater(t, fit);
    return increasing_root(excess, low, high, k < 1 ? t : fit);
  }

  // The tangent of this slope, at v.
  double minorant_of(double slope, double v, double y) const {
    const double a = 2 - power_, b = power_ - 1;
    if (y == 0) return slope * v + (slope - relative_entropy(slope, 1)) / a;
    if (a == 0) return slope * v + 1 - slope - relative_entropy(1 - slope, y);
    const Exponentials here(power_, y, v);
    const double miss = here.slope() - slope, step = miss / here.curvature();
    if (std::abs(step) < kQuadraticReach) return here.value() - miss * step / 2;
    const auto excess = [&](double x) {
      const Exponentials at(power_, y, x);
      return std::pair{at.slope() - slope, at.curvature()};
    };
    const double fit = logarithm(y), far = std::log1p(std::abs(slope) * exponential(-a * fit));
    const double low = slope < 0 ? fit - far / b : fit, high = slope < 0 ? fit : fit + far / a;
    const double touch = increasing_root(excess, low, high, clip(v, low, high));
    return Exponentials(power_, y, touch).value() + slope * (v - touch);
  }

  double power_;
  Param y_, weight_;
};

const bool tweedie_registered = Operators::add("tweedie", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Tweedie>(a.number(0), a.param(1), a.param(2));
});

}  // namespace
}  // namespace psplit
