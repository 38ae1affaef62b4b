#include "linalg/dense/square.hpp"

#include <cmath>

#include "kernels/blas.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {

Index order_of_square(Index entries) {
  return std::llround(std::sqrt(static_cast<double>(entries)));
}

void symmetric_part(In A, double factor, Out part) {
  const Index n = order_of_square(length(A));
  const double half = factor / 2;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j)
      part[i * n + j] = part[j * n + i] = half * A[i * n + j] + half * A[j * n + i];
  }
}

double log_det(In A) {
  const Index n = order_of_square(length(A));
  const Scratch factor(n * n);
  copy(A, factor);
  if (!lapack::cholesky(n, factor.data())) return -kInf;
  double total = 0;
  for (Index i = 0; i < n; ++i) total += 2 * std::log(factor[i * (n + 1)]);
  return total;
}

void multiply_out(In F, Out M) {
  const Index n = order_of_square(length(F));
  blas::gemm(true, false, n, n, n, 1, F.data(), n, F.data(), n, 0, M.data(), n);
}

void apply_congruence(In F, In V, Out product) {
  const Index n = order_of_square(length(F));
  blas::congruence(false, n, F.data(), V.data(), product.data());
  blas::congruence(true, n, F.data(), product.data(), product.data());
}

bool invert_factor(In F, Out inverse) {
  const Index n = order_of_square(length(F));
  const Scratch lower(n * n);
  multiply_out(F, lower);
  if (!lapack::cholesky(n, lower.data())) return false;
  fill(inverse, 0);
  for (Index i = 0; i < n; ++i) inverse[i * (n + 1)] = 1;
  lapack::divide_by_lower(n, n, lower.data(), n, inverse.data(), n);
  return all_finite(inverse);
}

}  // namespace psplit
