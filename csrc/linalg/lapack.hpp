// BLAS and LAPACK, through function pointers that SciPy supplies at import. Matrices are
// column-major, as there.
#pragma once

#include <functional>

#include "kernels/types.hpp"

namespace psplit::lapack {

// find(name) returns the routine; `wide` says that its integers have 64 bits.
void bind(const std::function<void*(const char*)>& find, bool wide);

// C = alpha op(A) op(B) + beta C, where C is m x n and the inner size is k.
void gemm(bool transpose_a, bool transpose_b, Index m, Index n, Index k, double alpha,
          const double* A, Index lda, const double* B, Index ldb, double beta, double* C,
          Index ldc);

// The lower triangle of C += alpha A A', where A is n x k.
void add_gram(Index n, Index k, double alpha, const double* A, Index lda, double* C, Index ldc);

// Overwrites the lower triangle of A by its factor. False unless A is positive definite.
bool cholesky(Index n, double* A);
void cholesky_solve(Index n, const double* factor, Out x);

// Overwrites symmetric A by its eigenvectors; the values ascend.
void eigen(Index n, double* A, Out values);

// A = U diag(s) Vt, with min(m, n) values that descend. A is destroyed.
void svd(Index m, Index n, double* A, double* U, Out s, double* Vt);

}  // namespace psplit::lapack
