// sum_j w_j (v_j - y_j log v_j) on v >= 0: the Poisson loss of counts y, whose means are v.
#include "kernels/scalar.hpp"
#include "operators/positive.hpp"

namespace psplit {
namespace {

class PoissonMean final : public OnPositives {
 public:
  PoissonMean(Param y, Param weight) : y_(std::move(y)), weight_(std::move(weight)) {
    fix_sizes(y_, weight_);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double y, double w) {
      return v[j] < 0 ? kInf : w * v[j] - (w * y > 0 ? w * y * logarithm(v[j]) : 0);
    };
    return sum(length(v), term, y_, weight_);
  }

  void gradient(In v, Out g) const override {
    each(
        length(v), [=](Index j, double y, double w) { g[j] = w - ratio(w * y, v[j]); }, y_,
        weight_);
  }

  void prox(In t, Step step, Out x) const override {
    const auto prox_of_entry = [=, rho = step.rho](Index j, double d, double y, double w) {
      x[j] = positive_root(t[j] - rho * d * w, rho * d * w * y);
    };
    each(length(t), prox_of_entry, step.metric, y_, weight_);
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) {
      W.diagonal[j] =
          envelope_curvature(step[j], x[j] > 0 ? weight_[j] * y_[j] / x[j] / x[j] : kInf);
    }
  }

  void to_dual_domain(Out y) const override {
    each(length(y), [=](Index j, double w) { y[j] = lesser(y[j], w); }, weight_);
  }

  double minorant(In y, In v) const override {
    const auto term = [=](Index j, double count, double w) {
      return y[j] * v[j] + w * count - relative_entropy(w * count, w - y[j]);
    };
    return sum(length(y), term, y_, weight_);
  }

 private:
  Param y_, weight_;
};

const bool poisson_mean_registered =
    Operators::add("poisson_mean", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<PoissonMean>(a.param(0), a.param(1));
    });

}  // namespace
}  // namespace psplit
