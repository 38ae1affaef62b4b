// Inverts a matrix that is nearly a convolution, by the transform that diagonalises one.
#pragma once

#include <memory>

#include "linalg/spectrum.hpp"

namespace psplit {

class FourierFilter;

class GridPreconditioner {
 public:
  // H is symmetric, positive semidefinite and nearly the same at every place of a C-ordered array
  // of this shape.
  GridPreconditioner(const Indices& shape, const Product& H);

  void refit(const Product& H);   // for another H of the same kind; keeps the choice of transform
  void apply(In r, Out z) const;  // z = P^-1 r, with P symmetric and positive definite
  double cost() const { return cost_; }      // of apply; one unit is about 0.25 ns
  double misfit() const { return misfit_; }  // about |P^-1 H v - v| / |v| on noise, in H's norm

 private:
  struct Probes;
  void fit(const Product& H, const Probes& probes);

  Indices shape_;
  std::shared_ptr<const FourierFilter> filter_;
  Vec inverse_;  // of the eigenvalues of P
  double cost_ = 0, misfit_ = kInf;
};

}  // namespace psplit
