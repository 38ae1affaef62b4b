#include "linalg/dense/symmetric_eigen.hpp"

#include <cmath>

#include "kernels/blas.hpp"
#include "kernels/fortran.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/tridiagonal.hpp"
#include "linalg/dense/work_query.hpp"

namespace psplit {
namespace {

// One vector by bisection and inverse iteration costs as much as this many by divide and conquer.
constexpr Index kLoneVectorPrice = 7;
constexpr Index kUnblockedVectors = 16;
constexpr Index kSharedEigenOrder = 64;  // a smaller matrix does not repay waking a thread

Fortran dorgtr("dorgtr"), dormtr("dormtr"), dsterf("dsterf"), dstevx("dstevx"), dstedc("dstedc");

}  // namespace

SymmetricEigen::SymmetricEigen(Index n, double* A)
    : n_(n), reflectors_(A), diagonal_(n), beside_(n), factors_(n) {
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i < j; ++i) A[j * n + i] = A[i * n + j];
  }
  beside_[n - 1] = 0;
  tridiagonalise(n, A, diagonal_, beside_, factors_);
  finite_ = all_finite(diagonal_) && all_finite(beside_);  // LAPACK may not return otherwise
}

// Sylvester's law of inertia, on the pivots of T - level I.
Index SymmetricEigen::count_above(double level) const {
  if (!finite_) return n_;
  Index count = 0;
  double taken = 0;
  for (Index i = 0; i < n_; ++i) {
    double pivot = diagonal_[i] - level - taken;
    if (pivot == 0) pivot = -std::numeric_limits<double>::min();
    count += pivot > 0;
    taken = beside_[i] * (beside_[i] / pivot);
  }
  return count;
}

double SymmetricEigen::greatest() const {
  const Scratch all(n_);
  if (!finite_ || !bisect({n_ - 1, n_}, all.last(1), nullptr)) values(all);
  return all.back();
}

void SymmetricEigen::values(Out all) const {
  const Scratch beside(n_);
  copy(diagonal_, all);
  copy(beside_, beside);
  Index info = 0;
  if (finite_) dsterf(n_, all.data(), beside.data(), &info);
  if (!finite_ || info != 0) fill(all, std::nan(""));
}

bool SymmetricEigen::are_few(Index count) const { return count * kLoneVectorPrice <= n_; }

void SymmetricEigen::pairs(Range places, Out values, double* V) const {
  if (places.size() == 0) return;
  if (!finite_) return fill(values, std::nan("")), fill(Out(V, n_ * places.size()), std::nan(""));
  if (!are_few(places.size()) || !bisect(places, values, V))
    return divide_and_conquer(places, values, V);
  // The least workspace selects the unblocked loop, which is the faster for so few columns.
  const Index count = places.size();
  const auto reflect = [&](double* work, Index size, Index* info) {
    dormtr('L', 'U', 'N', n_, count, reflectors_, n_, factors_.data(), V, n_, work,
           size > 0 && count <= kUnblockedVectors ? count : size, info);
  };
  lapack::with_workspace(reflect);
}

// Those of the tridiagonal matrix. A null V asks for the values alone.
bool SymmetricEigen::bisect(Range places, Out values, double* V) const {
  const Scratch diagonal(n_), beside(n_), found(n_), work(5 * n_);
  const ScratchOf<Index> integers(5 * n_), failed(n_);
  copy(diagonal_, diagonal);
  copy(beside_, beside);
  Index count = 0, info = 0;
  dstevx(V ? 'V' : 'N', 'I', n_, diagonal.data(), beside.data(), 0.0, 0.0, places.begin + 1,
         places.end, 0.0, &count, found.data(), V, n_, work.data(), integers.data(), failed.data(),
         &info);
  if (info != 0 || count != places.size()) return false;
  copy(found.first(count), values);
  return true;
}

// The reflectors are multiplied out while the tridiagonal problem is being solved.
void SymmetricEigen::divide_and_conquer(Range places, Out values, double* V) const {
  const Index n = n_, count = places.size(), parts = n < kSharedEigenOrder ? 1 : 2;
  const Scratch all(n), Z(n * n), Q(n * n);
  const auto solve = [&] {
    const Scratch beside(n), work(1 + 4 * n + n * n);
    const ScratchOf<Index> integers(3 + 5 * n);
    copy(diagonal_, all);
    copy(beside_, beside);
    Index info = 0;
    dstedc('I', n, all.data(), beside.data(), Z.data(), n, work.data(), length(work),
           integers.data(), length(integers), &info);
    if (info != 0) fill(all, std::nan(""));
  };
  const auto multiply_out = [&] {
    copy(In(reflectors_, n * n), Q);
    lapack::with_workspace([&](double* work, Index size, Index* info) {
      dorgtr('U', n, Q.data(), n, factors_.data(), work, size, info);
    });
  };
  run_tasks(parts, [&](Index part) {
    if (part == 0) solve();
    if (part == parts - 1) multiply_out();
  });
  copy(all.subspan(places.begin, count), values);
  const Index panels = std::max(parts, shard_count(count, blas::kPanel / 2));
  run_tasks(panels, [&](Index panel) {
    const Range own = shard(count, panels, panel);
    blas::gemm(false, false, n, own.size(), n, 1, Q.data(), n,
               Z.data() + (places.begin + own.begin) * n, n, 0, V + own.begin * n, n);
  });
}

// Fitted to timings for orders from 4 to 500, on one thread.
double SymmetricEigen::cost(Index n) {
  const auto order = static_cast<double>(n);
  return 4000 + square(order) * (500 + 0.7 * order);
}

}  // namespace psplit
