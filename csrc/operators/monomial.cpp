// sum_j w_j v_j^p on v >= 0, negated for 0 < p < 1 so that it is convex. At p = 0 it is the limit
// of their shapes, -w log v.
#include "kernels/scalar.hpp"
#include "operators/positive.hpp"

namespace psplit {
namespace {

// The x >= 0 with x + k x^q = t for q > 0, or with x - k x^q = t for q < 0. In the logarithm of x
// each case has one curvature throughout, so Newton's method is monotone from its bound.
double solve_monomial(double t, double k, double q) {
  if (!(k > 0) || (q > 0 && t <= 0)) return greater(t, 0);
  if (q == -1) return positive_root(t, k);
  const double log_k = std::log(k), log_t = std::log(std::abs(t));
  const double meeting = log_k / (1 - q), alone = (log_t - log_k) / q;
  double u = q > 0    ? lesser(log_t, alone)
             : t >= 0 ? greater(log_t, meeting)
                      : lesser(meeting, alone);
  // The logarithm of a sum of two exponentials, and the share of the first.
  const auto add = [](double a, double b) {
    const double top = greater(a, b), total = top + std::log1p(std::exp(lesser(a, b) - top));
    return std::pair{total, std::exp(a - total)};
  };
  for (int round = 0; round < kMostNewtonRounds; ++round) {
    const double power = log_k + q * u;
    const auto [total, share] = q > 0 ? add(u, power) : t >= 0 ? add(power, log_t) : add(u, log_t);
    const double step = q > 0    ? (total - log_t) / (share + q * (1 - share))
                        : t >= 0 ? (u - total) / (1 - q * share)
                                 : (total - power) / (share - q);
    u -= step;
    if (!(std::abs(step) > kLastNewtonStep)) break;
  }
  // One step in x itself brings back the digits that the logarithm lost.
  const double x = std::exp(u), pull = std::copysign(std::exp(log_k + q * u), q);
  const double polished = x - (x + pull - t) / (1 + q * pull / x);
  return polished > 0 && polished < kInf ? polished : x;
}

double raised(double x, double p) { return p == -1 ? 1 / x : p == -2 ? 1 / x / x : std::pow(x, p); }

class Monomial final : public OnPositives {
 public:
  Monomial(double p, Param weight) : p_(p), weight_(std::move(weight)) {
    require(std::isfinite(p) && p != 1, "the power must be finite, and not 1");
    fix_sizes(weight_);
  }

  double value(In v) const override {
    const auto term = [=, p = p_, sign = p_ > 0 && p_ < 1 ? -1 : 1](Index j, double w) {
      return v[j] < 0   ? kInf
             : !(w > 0) ? 0
             : p == 0   ? -w * std::log(v[j])
                        : sign * w * std::pow(v[j], p);
    };
    return sum(length(v), term, weight_);
  }

  void gradient(In v, Out g) const override {
    const auto find = [=, p = p_, factor = std::copysign(slope(), p_ - 1)](Index j, double w) {
      g[j] = w > 0 ? factor * w * raised(v[j], p - 1) : 0;
    };
    each(length(v), find, weight_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto find = [=, p = p_, factor = step.rho * slope()](Index j, double d, double w) {
      x[j] = solve_monomial(t[j], factor * d * w, p - 1);
    };
    each(length(t), find, step.metric, weight_);
  }

  double cost(Index n) const override { return (p_ == 0 ? 30 : 400) * static_cast<double>(n); }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      const double factor = weight_[j] * slope() * std::abs(p_ - 1);
      W.diagonal[j] = envelope_curvature(step[j], x[j] > 0 ? factor * raised(x[j], p_ - 2) : kInf);
    }
  }

  void to_dual_domain(Out y) const override {
    const auto find = [=, p = p_](Index j, double w) {
      y[j] = w > 0 && p > 1 ? y[j] : lesser(y[j], 0);
    };
    each(length(y), find, weight_);
  }

  // At the x where the slope is y, the conjugate is (1 - 1 / p) y x.
  double minorant(In y, In v) const override {
    const auto term = [=, p = p_](Index j, double w) {
      if (w == 0 || (p > 1 && y[j] <= 0)) return y[j] * v[j];
      if (y[j] == 0) return p < 0 ? 0 : -kInf;
      if (p == 0) return y[j] * v[j] + w * (1 + std::log(-y[j] / w));
      return y[j] * (v[j] - (1 - 1 / p) * std::pow(std::abs(y[j] / (w * p)), 1 / (p - 1)));
    };
    return sum(length(y), term, weight_);
  }

 private:
  double slope() const { return p_ == 0 ? 1 : std::abs(p_); }  // in size, at one

  double p_;
  Param weight_;
};

const bool monomial_registered = Operators::add("monomial", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Monomial>(a.number(0), a.param(1));
});

}  // namespace
}  // namespace psplit
