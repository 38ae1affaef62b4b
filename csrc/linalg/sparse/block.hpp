// Products with blocks too small to repay a call to BLAS. Call them inside vectorised().
#pragma once

#include "kernels/isa.hpp"
#include "kernels/pack.hpp"
#include "kernels/types.hpp"

namespace psplit::sparse_ldl {

// Columns taken in one pass, so that the vector is read once for all of them.
inline constexpr Index kBundle = 4;

// y -= A u, where A is m x Count.
template <int W, int Count>
void subtract_bundle(Index m, const double* A, Index stride, const double* u, double* y) {
  double weight[Count];
  for (int c = 0; c < Count; ++c) weight[c] = u[c];
  Index i = 0;
  for (; i + W <= m; i += W) {
    auto rest = load<W>(y + i);
    for (int c = 0; c < Count; ++c) rest -= weight[c] * load<W>(A + c * stride + i);
    store(y + i, rest);
  }
  if constexpr (W > 1) subtract_bundle<W / 2, Count>(m - i, A + i, stride, u, y + i);
}

// y -= A u, where A is m x n.
template <int W>
void subtract_product(Index m, Index n, const double* A, Index stride, const double* u, double* y) {
  Index j = 0;
  for (; j + kBundle <= n; j += kBundle) {
    subtract_bundle<W, kBundle>(m, A + j * stride, stride, u + j, y);
  }
  for (; j < n; ++j) subtract_bundle<W, 1>(m, A + j * stride, stride, u + j, y);
}

// u -= A' y, where A is m x Count.
template <int W, int Count>
void subtract_dots(Index m, const double* A, Index stride, const double* y, double* u) {
  Pack<double, W> sums[Count] = {};
  Index i = 0;
  for (; i + W <= m; i += W) {
    for (int c = 0; c < Count; ++c) sums[c] += load<W>(A + c * stride + i) * load<W>(y + i);
  }
  double dots[Count];
  for (int c = 0; c < Count; ++c) dots[c] = total(sums[c]);
  for (; i < m; ++i) {
    for (int c = 0; c < Count; ++c) dots[c] += A[c * stride + i] * y[i];
  }
  for (int c = 0; c < Count; ++c) u[c] -= dots[c];
}

}  // namespace psplit::sparse_ldl
