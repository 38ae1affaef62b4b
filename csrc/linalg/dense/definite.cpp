#include "linalg/dense/definite.hpp"

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {
namespace {

constexpr Index kLargestSmall = 256;  // up to here LAPACK spends most of its time on overhead
constexpr Index kRows = 8;

// Overwrites the upper triangle of U, whose order is a multiple of kRows, by its factor. Each
// bundle of rows is finished from left to right, W columns at a time.
template <int W>
bool factor_small(Index n, double* U) {
  for (Index i = 0; i < n; i += kRows) {
    double* rows = U + i * n;
    double inverse[kRows] = {};
    for (Index j = i; j < n; j += W) {
      Pack<double, W> rest[kRows];
      for (Index r = 0; r < kRows; ++r) rest[r] = load<W>(rows + r * n + j);
      for (const double* above = U; above < rows; above += n) {
        const auto entries = load<W>(above + j);
#pragma GCC unroll 8
        for (Index r = 0; r < kRows; ++r) rest[r] -= above[i + r] * entries;
      }
#pragma GCC unroll 8
      for (Index r = 0; r < kRows; ++r) {
        if (i + r >= j + W) break;  // left of the diagonal
#pragma GCC unroll 8
        for (Index k = 0; k < r; ++k) rest[r] -= rows[k * n + i + r] * rest[k];
        if (i + r >= j) {
          store(rows + r * n + j, rest[r]);
          if (!(rows[r * n + i + r] > 0)) return false;
          inverse[r] = 1 / std::sqrt(rows[r * n + i + r]);
        }
        store(rows + r * n + j, rest[r] *= inverse[r]);
      }
    }
  }
  return true;
}

}  // namespace

bool is_positive_definite(const Dense& M, In s, double shift) {
  const Index n = M.rows, order = n > kLargestSmall ? n : (n + kRows - 1) / kRows * kRows;
  const Scratch A(order * order);
  M.visit([&](const auto* data) {
    each_range(order, n * n / 32, [=, A = A.view()](Range range) {
      for (Index i = range.begin; i < range.end; ++i) {
        const Index first = i / kRows * kRows, end = i < n ? n : first;
        PSPLIT_INDEPENDENT
        for (Index j = first; j < end; ++j) A[i * order + j] = data[i * M.stride + j] * s[i] * s[j];
        for (Index j = end; j < order; ++j) A[i * order + j] = 0;
        A[i * order + i] += i < n ? shift : 1;
      }
    });
  });
  if (n > kLargestSmall) return lapack::cholesky(n, A.data());
  return vectorised([&](auto lanes) { return factor_small<lanes()>(order, A.data()); });
}

}  // namespace psplit
