// Dense factorisations, from LAPACK. Matrices are column-major, as there.
#pragma once

#include "kernels/types.hpp"

namespace psplit::lapack {

// Overwrites the lower triangle of A by its factor. False unless A is positive definite.
bool cholesky(Index n, double* A);
void cholesky_solve(const double* factor, Index stride, Out x);

// The same with pivoting, for as long as the pivots are above `least`. Returns how many were.
// Row k of the factor belongs to row order[k] of A.
Index pivoted_cholesky(Index n, double* A, Indices& order, double least);

// B = B L^-1, where B is m x n and L is lower triangular.
void divide_by_lower(Index m, Index n, const double* L, Index ldl, double* B, Index ldb);

// Overwrites symmetric A by its eigenvectors; the values ascend.
void eigen(Index n, double* A, Out values);

// A = U diag(s) Vt, with min(m, n) values that descend. A is destroyed. A null U asks for
// the values alone; `complete` asks for a square U and Vt.
void svd(Index m, Index n, double* A, double* U, Out s, double* Vt, bool complete = false);

// Overwrites A, with m >= n, by the n x n matrix R of A = Q R.
void keep_triangular_factor(Index m, Index n, double* A);

}  // namespace psplit::lapack
