// The base of functions of a matrix, stored by rows, whose prox lowers all its singular values by
// one amount.
#pragma once

#include "linalg/dense/singular_values.hpp"
#include "operators/spectral.hpp"

namespace psplit {

class OfSingularValues : public OperatorWith<ProxJacobian, Linearisable, Conjugable> {
 public:
  void envelope_hessian(In t, Step step, In x, Curvature& W) const final;
  Product linearised(In t, double step, bool) const final;
  Index dense_updates() const final { return rows_ * cols_ / 2; }
  double cost(Index) const final { return shrinking_cost(rank(), std::max(rows_, cols_)); }

 protected:
  OfSingularValues(const Traits& traits, Index rows, Index cols);

  Index rank() const { return std::min(rows_, cols_); }

  // LAPACK sees the transpose, which has the same singular values.
  Oblong matrix(In v) const { return Oblong::of(v, cols_, rows_); }

  // How the prox lowers the singular values. That of a ball holds their sum.
  virtual ShrinkRule rule(double step) const = 0;

 private:
  Index rows_, cols_;
};

}  // namespace psplit
