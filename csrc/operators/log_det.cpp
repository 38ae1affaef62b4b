// -w log det of a symmetric positive definite matrix.
#include "kernels/scalar.hpp"
#include "kernels/vector.hpp"
#include "operators/positive.hpp"
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class NegLogDet final : public Implements<Spectral, Domain, Conjugable> {
 public:
  NegLogDet(Index n, double weight)
      : Implements(Traits{}, Of::eigenvalues, n, n), weight_(weight) {}

  double value(In v) const override {
    double total = kInf;
    const auto add_logs = [&](Out values) {
      if (values[0] <= 0) return;
      total = 0;
      for (const double value : values) total -= weight_ * std::log(value);
    };
    if (is_symmetric(v)) transform(v, add_logs);
    return total;
  }

  void prox(In t, Step step, Out x) const override {
    const auto lift = [k = step[0] * weight_](Out values) {
      for (double& value : values) value = positive_root(value, k);
    };
    transform(t, lift, x);
  }

  void project_domain(In v, Out p) const override { transform(v, drop_negatives, p); }

  OperatorPtr closure() const override {
    return Operators::make("psd_cone", Arguments({static_cast<double>(order())}));
  }

  // The domain is open, so a y outside it gets no bound.
  void restrain(Out) const override {}

  double minorant(In y, In v) const override {
    double total = -kInf;
    transform(y, [&](Out values) {
      if (!(values.back() < 0)) return;
      total = dot(y, v);
      for (const double value : values) total += weight_ - relative_entropy(weight_, -value);
    });
    return total;
  }

 private:
  double weight_;
};

const bool log_det_registered = Operators::add("log_det", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<NegLogDet>(a.count(0), a.number(1));
});

}  // namespace
}  // namespace psplit
