#include "linalg/dense/lapack.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "kernels/blas.hpp"
#include "kernels/fortran.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/work_query.hpp"

namespace psplit::lapack {
namespace {

constexpr Index kPanelledFrom = 3 * blas::kPanel;  // a smaller order is factored in one call

Fortran dtrsm("dtrsm"), dtrsv("dtrsv"), dpotrf("dpotrf"), dsyevd("dsyevd"), dgesdd("dgesdd"),
    dpstrf("dpstrf"), dgeqrf("dgeqrf");

}  // namespace

bool cholesky(Index n, double* A) {
  const Index width = n < kPanelledFrom ? n : blas::kPanel;
  for (Index at = 0; at < n; at += width) {
    const Index size = std::min(width, n - at), rest = n - at - size;
    double* corner = A + at * n + at;
    Index info = 0;
    dpotrf('L', size, corner, n, &info);
    if (info != 0) return false;
    if (rest == 0) break;
    const Index shards = shard_count(rest, blas::kPanel);
    run_tasks(shards, [&](Index s) {
      const Range rows = shard(rest, shards, s, 8);
      dtrsm('R', 'L', 'T', 'N', rows.size(), size, 1.0, corner, n, corner + size + rows.begin, n);
    });
    blas::add_gram(rest, size, -1, corner + size, n, corner + size * n + size, n);
    poll_interrupt();
  }
  return true;
}

void cholesky_solve(const double* factor, Index stride, Out x) {
  if (x.empty()) return;
  for (const char transpose : {'N', 'T'}) {
    dtrsv('L', transpose, 'N', length(x), factor, stride, x.data(), Index{1});
  }
}

Index pivoted_cholesky(Index n, double* A, Indices& order, double least) {
  order.resize(n);
  std::iota(order.begin(), order.end(), 0);
  // LAPACK holds only the later pivots to `least`.
  if (std::ranges::none_of(order, [=](Index j) { return A[j * n + j] > least; })) return 0;
  const Scratch work(2 * n);
  const ScratchOf<Index> pivots(n);
  Index rank = 0, info = 0;
  dpstrf('L', n, A, n, pivots.data(), &rank, least, work.data(), &info);
  for (Index k = 0; k < n; ++k) order[k] = Fortran::integer(pivots.data(), k) - 1;
  return rank;
}

void divide_by_lower(Index m, Index n, const double* L, Index ldl, double* B, Index ldb) {
  if (m > 0 && n > 0) dtrsm('R', 'L', 'N', 'N', m, n, 1.0, L, ldl, B, ldb);
}

// Both decompositions answer input that is not finite with NaN, which the driver reports.
void eigen(Index n, double* A, Out values) {
  const ScratchOf<Index> integers(3 + 5 * n);
  const bool done =
      all_finite(In(A, n * n)) && with_workspace([&](double* work, Index size, Index* info) {
        dsyevd('V', 'L', n, A, n, values.data(), work, size, integers.data(), length(integers),
               info);
      });
  if (!done) fill(values, std::nan(""));
}

void svd(Index m, Index n, double* A, double* U, Out s, double* Vt, bool complete) {
  const Index rank = std::min(m, n);
  const ScratchOf<Index> integers(8 * rank);
  const bool done =
      all_finite(In(A, m * n)) && with_workspace([&](double* work, Index size, Index* info) {
        dgesdd(!U         ? 'N'
               : complete ? 'A'
                          : 'S',
               m, n, A, m, s.data(), U, m, Vt, complete ? n : rank, work, size, integers.data(),
               info);
      });
  if (!done) fill(s, std::nan(""));
}

void keep_triangular_factor(Index m, Index n, double* A) {
  const Scratch factors(n);
  with_workspace([&](double* work, Index size, Index* info) {
    dgeqrf(m, n, A, m, factors.data(), work, size, info);
  });
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i < n; ++i) A[j * n + i] = i <= j ? A[j * m + i] : 0;
  }
}

}  // namespace psplit::lapack
