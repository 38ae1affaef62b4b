// -w log det of a symmetric positive definite matrix.
#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"
#include "operators/spectral_symmetric.hpp"

namespace psplit {
namespace {

constexpr double kSymmetrySlack = 1e-9;  // of the largest entry: put down to rounding

class NegLogDet final : public Implements<OfEigenvalues, Domain> {
 public:
  NegLogDet(Index n, double weight) : Implements(Traits{}, n, weight) {}

  double value(In v) const override {
    const Scratch pivots(order());
    if (!is_symmetric(v) || !find_pivots(v, 1, pivots)) return kInf;
    double total = 0;
    for (const double pivot : pivots) total -= weight() * std::log(pivot);
    return total;
  }

  void project_domain(In v, Out p) const override { project(v, p); }

  OperatorPtr closure() const override {
    return Operators::make("psd_cone", Arguments({static_cast<double>(order())}));
  }

  // The domain is open, so a y outside it gets no bound.
  void to_dual_domain(Out) const override {}

  double minorant(In y, In v) const override {
    const Scratch pivots(order());
    if (!find_pivots(y, -1, pivots)) return -kInf;
    double total = dot(y, v);
    for (const double pivot : pivots) total += weight() - relative_entropy(weight(), pivot);
    return total;
  }

 private:
  // Their product is the determinant of the symmetric part of sign * v. False unless definite.
  bool find_pivots(In v, double sign, Out pivots) const {
    const Index n = order();
    const Scratch factor(n * n);
    symmetric_part(v, sign, factor);
    if (!lapack::cholesky(n, factor.data())) return false;
    for (Index i = 0; i < n; ++i) pivots[i] = square(factor[i * (n + 1)]);
    return all_finite(pivots);
  }

  bool is_symmetric(In v) const {
    const Index n = order();
    double worst = 0;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < i; ++j) worst = greater(worst, std::abs(v[i * n + j] - v[j * n + i]));
    }
    return worst <= kSymmetrySlack * max_abs(v);
  }
};

const bool log_det_registered = Operators::add("log_det", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<NegLogDet>(a.count(0), a.number(1));
});

}  // namespace
}  // namespace psplit
