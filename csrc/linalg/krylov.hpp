// Linear systems that are known only by their products.
#pragma once

#include "linalg/spectrum.hpp"

namespace psplit {

struct KrylovEffort {
  Index steps;
  double reduction;  // of the residual, in the norm of the preconditioner
};

// Each solves A x = b from zero, and returns the steps that it took.

// A is symmetric and semidefinite, and `inverse` is near its inverse.
Index conjugate_gradients(const Product& A, const Product& inverse, In b, Out x, KrylovEffort);

// A is any matrix, and `inverse_diagonal` is positive. It keeps a vector for each step.
Index gmres(const Product& A, In inverse_diagonal, In b, Out x, KrylovEffort);

}  // namespace psplit
