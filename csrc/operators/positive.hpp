// The base of separable functions on v >= 0 whose slope is unbounded near zero.
#pragma once

#include "operators/conic.hpp"

namespace psplit {

class OnPositives : public OperatorWith<Domain, ProxJacobian, Conjugable, Conic>,
                    public std::enable_shared_from_this<OnPositives> {
 public:
  void project_domain(In v, Out p) const final {
    each(length(v), [=](Index j) { p[j] = greater(v[j], 0); });
  }

  OperatorPtr closure() const final { return Operators::make("box", Arguments({0.0, kInf})); }

  std::vector<ConicPart> conic_parts(Index) const final {
    return {{.kind = ConicPart::Kind::positive, .upper = kOnes, .function = shared_from_this()}};
  }

 protected:
  OnPositives() : OperatorWith({.separable = true, .diagonal_steps = true}) {}
};

// The positive root of x^2 - c x - k = 0 for k >= 0, without cancellation.
inline double positive_root(double c, double k) {
  const double root = std::sqrt(c * c + 4 * k);
  return c >= 0 ? (c + root) / 2 : 2 * k / (root - c);
}

}  // namespace psplit
