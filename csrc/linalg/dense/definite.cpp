#include "linalg/dense/definite.hpp"

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "linalg/dense/lapack.hpp"
#include "linalg/dense/small.hpp"

namespace psplit {
namespace {

constexpr Index kLargestSmall = 256;  // up to here LAPACK spends most of its time on overhead

}  // namespace

bool is_positive_definite(const Dense& M, In s, double shift) {
  const Index n = M.rows, order = n > kLargestSmall ? n : small::padded(n);
  const Scratch A(order * order);
  M.visit([&](const auto* data) {
    each_range(order, n * n / 32, [=, A = A.view()](Range range) {
      for (Index i = range.begin; i < range.end; ++i) {
        const Index first = i / small::kRows * small::kRows, end = i < n ? n : first;
        PSPLIT_INDEPENDENT
        for (Index j = first; j < end; ++j) A[i * order + j] = data[i * M.stride + j] * s[i] * s[j];
        for (Index j = end; j < order; ++j) A[i * order + j] = 0;
        A[i * order + i] += i < n ? shift : 1;
      }
    });
  });
  if (n > kLargestSmall) return lapack::cholesky(n, A.data());
  return small::factor(order, order, A.data());
}

}  // namespace psplit
