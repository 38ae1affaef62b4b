// The base of -w log det X on symmetric matrices, and of its limit at w = 0, the semidefinite cone.
#pragma once

#include "linalg/dense/square.hpp"
#include "operators/conic.hpp"
#include "operators/spectral.hpp"

namespace psplit {

class OfEigenvalues
    : public OperatorWith<ProxJacobian, Linearisable, Conjugable, Congruent, Conic> {
 public:
  void prox(In t, Step step, Out x) const final;
  void envelope_hessian(In t, Step step, In x, Curvature& W) const final;
  Product linearised(In t, double step, bool) const final;
  Index dense_updates() const final { return order_ * (order_ + 1) / 2; }
  std::vector<ConicPart> conic_parts(Index) const final;
  double cost(Index) const final;

 protected:
  OfEigenvalues(const Traits& traits, Index order, double weight);

  Index order() const { return order_; }
  double weight() const { return weight_; }

  // The nearest semidefinite matrix.
  void project(In v, Out p) const;

 private:
  void project_symmetric(Out Y, Out x) const;
  void lift_symmetric(Out Y, double k, Out x) const;

  Index order_;
  double weight_;
};

}  // namespace psplit
