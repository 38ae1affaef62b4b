#include "kernels/blas.hpp"

#include "kernels/fortran.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"

namespace psplit::blas {
namespace {
Fortran dgemm("dgemm"), dsyrk("dsyrk");
}

void gemm(bool transpose_a, bool transpose_b, Index m, Index n, Index k, double alpha,
          const double* A, Index lda, const double* B, Index ldb, double beta, double* C,
          Index ldc) {
  if (m == 0 || n == 0) return;
  dgemm(transpose_a ? 'T' : 'N', transpose_b ? 'T' : 'N', m, n, k, alpha, A,
        std::max<Index>(lda, 1), B, std::max<Index>(ldb, 1), beta, C, ldc);
}

// BLAS is held to one thread, so large updates are shared out here, by panels of columns.
void add_gram(Index n, Index k, double alpha, const double* A, Index lda, double* C, Index ldc) {
  if (n == 0 || k == 0) return;
  const Index width = n < 2 * kPanel ? n : kPanel;
  const auto update = [&](Index panel) {
    const Index at = panel * width, size = std::min(width, n - at), below = at + size;
    double* corner = C + at * ldc + at;
    dsyrk('L', 'N', size, k, alpha, A + at, lda, 1.0, corner, ldc);
    gemm(false, true, n - below, size, k, alpha, A + below, lda, A + at, lda, 1, corner + size,
         ldc);
  };
  run_tasks((n + width - 1) / width, update, Schedule::dynamic);
}

void add_lower_product(Index n, Index k, const double* A, const double* B, double* C) {
  const auto update = [&](Index panel) {
    const Index at = panel * kPanel;
    gemm(true, false, n - at, std::min(kPanel, n - at), k, 1, A + at * k, k, B + at * k, k, 1,
         C + at * n + at, n);
  };
  run_tasks((n + kPanel - 1) / kPanel, update, Schedule::dynamic);
}

void congruence(bool transpose, Index n, const double* P, const double* A, double* C) {
  const Scratch half(n * n);
  gemm(transpose, false, n, n, n, 1, P, n, A, n, 0, half.data(), n);
  gemm(false, !transpose, n, n, n, 0.5, half.data(), n, P, n, 0, C, n);
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i <= j; ++i) C[i * n + j] = C[j * n + i] = C[i * n + j] + C[j * n + i];
  }
}

}  // namespace psplit::blas
