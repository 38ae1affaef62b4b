#include "linalg/dense/oblong.hpp"

#include "kernels/blas.hpp"
#include "kernels/fortran.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kProductGrain = 1 << 19;  // multiply-adds: less does not repay waking a thread
constexpr Index kGramAspect = 2;  // of a shard's columns to k, lest adding up the shards dominate

Fortran oblong_dsyrk("dsyrk");

// C = keep C + op(F) B in the layout of A, where op(F) is m x inner and B has `count` columns.
void multiply_columns(const Oblong& A, bool transpose, Index m, Index inner, const double* F,
                      Index count, const double* B, Index ldb, double keep, double* C, Index ldc) {
  A.transposed ? blas::gemm(false, !transpose, count, m, inner, 1, B, ldb, F, A.k, keep, C, ldc)
               : blas::gemm(transpose, false, m, count, inner, 1, F, A.k, B, ldb, keep, C, ldc);
}

// Calls body(columns) for shards that are each wide enough for BLAS, or else for two halves.
template <class Body>
void share_columns(Index columns, Index work, const Body& body) {
  const Index count = std::min(shard_count(work, kProductGrain),
                               std::max<Index>(2, shard_count(columns, 2 * blas::kPanel)));
  run_tasks(count, [&](Index s) {
    if (const Range own = shard(columns, count, s); own.size() > 0) body(own);
  });
}

}  // namespace

void short_gram(const Oblong& A, Out G) {
  const Index k = A.k, area = k * k;
  const Index count = std::min(shard_count(area * A.l / 2, kProductGrain),
                               std::max<Index>(2, shard_count(A.l, kGramAspect * k)));
  const Scratch others((count - 1) * area);
  run_tasks(count, [&](Index s) {
    const Range own = shard(A.l, count, s);
    oblong_dsyrk('L', A.transposed ? 'T' : 'N', k, own.size(), 1.0, A.data + A.start_of(own.begin),
                 A.stride(), 0.0, s == 0 ? G.data() : &others[(s - 1) * area], k);
  });
  for (Index j = 0; j < k; ++j) {
    for (Index s = 0; s + 1 < count; ++s) {
      for (Index i = j; i < k; ++i) G[j * k + i] += others[s * area + j * k + i];
    }
    for (Index i = 0; i < j; ++i) G[j * k + i] = G[i * k + j];
  }
}

void filter_short_side(const Oblong& A, const double* V, In gains, double keep, Out X) {
  const Index k = A.k, rank = length(gains), stride = A.stride();
  if (rank == 0) return keep == 0 ? fill(X, 0) : scale(keep, X);
  const Scratch scaled(k * rank);
  for (Index c = 0; c < rank; ++c) {
    for (Index i = 0; i < k; ++i) scaled[c * k + i] = gains[c] * V[c * k + i];
  }
  if (2 * rank * A.l <= k * (rank + A.l)) {  // two thin products cost less than a square one
    return share_columns(A.l, 2 * rank * k * A.l, [&](Range own) {
      const Index at = A.start_of(own.begin), count = own.size(), ldb = A.transposed ? count : rank;
      const Scratch B(rank * count);
      multiply_columns(A, true, rank, k, V, count, A.data + at, stride, 0, B.data(), ldb);
      multiply_columns(A, false, k, rank, scaled.data(), count, B.data(), ldb, keep, &X[at],
                       stride);
    });
  }
  const Scratch F(k * k);
  share_columns(k, k * k * rank, [&](Range own) {
    blas::gemm(false, true, k, own.size(), rank, 1, scaled.data(), k, V + own.begin, k, 0,
               &F[own.begin * k], k);
  });
  share_columns(A.l, k * k * A.l, [&](Range own) {
    const Index at = A.start_of(own.begin);
    multiply_columns(A, false, k, k, F.data(), own.size(), A.data + at, stride, keep, &X[at],
                     stride);
  });
}

}  // namespace psplit
