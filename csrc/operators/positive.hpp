// The base of separable functions on v >= 0 whose slope is unbounded near zero.
#pragma once

#include "operators/operator.hpp"

namespace psplit {

class OnPositives : public Operator {
 public:
  void project_domain(In v, Out p) const final {
    each(length(v), [=](Index j) { p[j] = greater(v[j], 0); });
  }

 protected:
  OnPositives()
      : Operator({.full_domain = false,
                  .separable = true,
                  .diagonal_steps = true,
                  .second_order = true}) {}
};

// The positive root of x^2 - c x - k = 0 for k >= 0, without cancellation.
inline double positive_root(double c, double k) {
  const double root = std::sqrt(c * c + 4 * k);
  return c >= 0 ? (c + root) / 2 : 2 * k / (root - c);
}

}  // namespace psplit
