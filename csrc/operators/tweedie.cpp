// Half of the Tweedie deviance of amounts y from means exp(v), for a power p from 1 to 2. With
// a = 2 - p and b = p - 1, its slope is w (exp(a v) - y exp(-b v)), and it is zero at v = log y.
#include "kernels/scalar.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

// A Newton step this short leaves an error of its cube, which is rounding.
constexpr double kQuadraticReach = 1e-5;

constexpr double kSeriesReach = 0.03;  // of t, below which exp(t) - 1 would lose digits

// (exp(c z) - 1) / c, which is z at c = 0.
double growth(double c, double z) {
  const double t = c * z;
  double series = 1;
#pragma GCC unroll 7
  for (int degree = 8; degree > 1; --degree) series = 1 + series * (t * (1.0 / degree));
  const double direct = (exponential(t) - 1) * (1 / c);
  return std::abs(t) < kSeriesReach ? z * series : direct;
}

// `fit` is log y, and `size` is y^a. For an amount of zero they are 0 and 1.
double half_deviance(double power, double y, double fit, double size, double v) {
  const double a = 2 - power, z = v - fit, rising = growth(a, z), falling = growth(1 - power, z);
  const double none = exponential(a * v) * (1 / a);
  return y > 0 ? size * greater(rising - falling, 0) : none;
}

// One coordinate's two exponentials, whose difference is its slope.
struct Exponentials {
  Exponentials(double power, double y, double v)
      : a(2 - power), b(power - 1), rising(exponential(a * v)) {
    const double grown = y * exponential(-b * v);
    falling = y > 0 ? grown : 0;
  }

  double slope() const { return rising - falling; }
  double curvature() const { return a * rising + b * falling; }

  double a, b, rising, falling;
};

template <class F>
Param of_each(const Param& y, const F& f) {
  if (y.uniform()) return f(y[0]);
  Vec found(y.size());
  each(y.size(), [=, out = Out(found)](Index j, double own) { out[j] = f(own); }, y);
  return Param(std::move(found));
}

class Tweedie final : public OperatorWith<Curved, Exponential, Hessian, Conjugable> {
 public:
  Tweedie(double power, Param y, Param weight)
      : OperatorWith(
            {.has_gradient = true, .nonnegative = true, .separable = true, .diagonal_steps = true}),
        power_(power),
        y_(std::move(y)),
        weight_(std::move(weight)),
        fit_(of_each(y_, [](double own) { return logarithm(own > 0 ? own : 1); })),
        sizes_(of_each(fit_, [=](double own) { return exponential((2 - power) * own); })) {
    require(power >= 1 && power <= 2, "the power must be from 1 to 2");
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=, p = power_](Index j, double y, double w, double fit, double size) {
      return weighted(w, half_deviance(p, y, fit, size, v[j]));
    };
    return sum(length(v), term, y_, weight_, fit_, sizes_);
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
    const auto clipped = [=, p = power_](Index j, double y, double w) {
      u[j] = w > 0 ? clip(u[j], (y > 0) & (p > 1) ? -kInf : -w * y, p == 2 ? w : kInf) : 0;
    };
    each(length(u), clipped, y_, weight_);
  }

  double minorant(In u, In v) const override {
    const auto term = [=, this](Index j, double y, double w, double fit, double size) {
      return w > 0 ? w * minorant_of(u[j] / w, v[j], y, fit, size) : 0;
    };
    return sum(length(u), term, y_, weight_, fit_, sizes_);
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
  double minorant_of(double slope, double v, double y, double fit, double size) const {
    const double a = 2 - power_, b = power_ - 1;
    if (y == 0) return slope * v + (slope - relative_entropy(slope, 1)) / a;
    if (a == 0) return slope * (v - fit - 1) - relative_entropy(1 - slope, 1);
    if (b == 0) return slope * (v - fit + 1) - relative_entropy(slope + y, y);
    const Exponentials here(power_, y, v);
    const double miss = here.slope() - slope, step = miss / here.curvature();
    if (std::abs(step) < kQuadraticReach)
      return half_deviance(power_, y, fit, size, v) - miss * step / 2;
    const auto excess = [&](double x) {
      const Exponentials at(power_, y, x);
      return std::pair{at.slope() - slope, at.curvature()};
    };
    const double far = std::log1p(std::abs(slope) / size);
    const double low = slope < 0 ? fit - far / b : fit, high = slope < 0 ? fit : fit + far / a;
    const double touch = increasing_root(excess, low, high, clip(v, low, high));
    return half_deviance(power_, y, fit, size, touch) + slope * (v - touch);
  }

  double power_;
  Param y_, weight_, fit_, sizes_;
};

const bool tweedie_registered = Operators::add("tweedie", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Tweedie>(a.number(0), a.param(1), a.param(2));
});

}  // namespace
}  // namespace psplit
