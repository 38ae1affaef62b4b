// Dense factorisations, from LAPACK. Matrices are column-major, as there.
#pragma once

#include "kernels/types.hpp"

namespace psplit::lapack {

// Overwrites the lower triangle of A by its factor. False unless A is positive definite.
bool cholesky(Index n, double* A);
void cholesky_solve(Index n, const double* factor, Out x);

// Overwrites symmetric A by its eigenvectors; the values ascend.
void eigen(Index n, double* A, Out values);

// A = U diag(s) Vt, with min(m, n) values that descend. A is destroyed.
void svd(Index m, Index n, double* A, double* U, Out s, double* Vt);

}  // namespace psplit::lapack
