// Products of matrices, from BLAS. Matrices are column-major, as there.
#pragma once

#include "kernels/types.hpp"

namespace psplit::blas {

// The columns that one thread takes: enough for BLAS to reach its full speed.
inline constexpr Index kPanel = 128;

// C = alpha op(A) op(B) + beta C, where C is m x n and the inner size is k.
void gemm(bool transpose_a, bool transpose_b, Index m, Index n, Index k, double alpha,
          const double* A, Index lda, const double* B, Index ldb, double beta, double* C,
          Index ldc);

// The lower triangle of C += alpha A A', where A is n x k.
void add_gram(Index n, Index k, double alpha, const double* A, Index lda, double* C, Index ldc);

// The lower triangle of C += A' B, where A and B are k x n. Some entries above it change too.
void add_lower_product(Index n, Index k, const double* A, const double* B, double* C);

// C = the symmetric part of op(P) A op(P)', where all are n x n. C may be A.
void congruence(bool transpose, Index n, const double* P, const double* A, double* C);

}  // namespace psplit::blas
