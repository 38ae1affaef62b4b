// Householder's reduction of a symmetric matrix to tridiagonal form, shared among the team.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

// As LAPACK's dsytrd on the upper triangle of the column-major A, which keeps the reflectors.
void tridiagonalise(Index n, double* A, Out diagonal, Out beside, Out factors);

}  // namespace psplit
