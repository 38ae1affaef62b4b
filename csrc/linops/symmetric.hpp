// Checks on, and solves with, maps that should be symmetric and positive semidefinite.
#pragma once

#include "linops/interfaces.hpp"

namespace psplit {

// For a stored matrix, in one pass over it.
enum class Flaw { none, not_finite, not_symmetric, negative_diagonal };
Flaw inspect_symmetric(const LinearMap& P, double tolerance);

// False only if P is shown to have a negative eigenvalue beyond rounding. The answer is exact
// where a factorisation is cheap; elsewhere `products` Lanczos steps look for one.
bool may_be_semidefinite(const LinearMap& P, Index products);

// Solves (P + diag(shift)) x = target by conjugate gradients, to rounding.
void solve_shifted(const LinearMap& P, In shift, In target, Out x);

}  // namespace psplit
