// Whether a dense symmetric matrix is positive definite, by Cholesky's method.
#pragma once

#include "kernels/dense.hpp"

namespace psplit {

// Tests diag(s) M diag(s) + shift I.
bool is_positive_definite(const Dense& M, In s, double shift);

}  // namespace psplit
