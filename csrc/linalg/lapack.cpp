#include "linalg/lapack.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <tuple>

#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit::lapack {
namespace {

// On a little-endian machine a pointer to a 64-bit integer also points to the same 32-bit one,
// so one set of calls serves both builds of SciPy.
static_assert(std::endian::native == std::endian::little);

bool wide_integers = false;
void *dgemm, *dsyrk, *dtrsm, *dtrsv, *dpotrf, *dsyevd, *dgesdd;

template <class T>
void* address(T& value) {
  if constexpr (std::is_pointer_v<T>) {
    return const_cast<void*>(static_cast<const void*>(value));
  } else {
    static_assert(!std::is_same_v<T, int>, "integers are passed as Index");
    if constexpr (std::is_same_v<T, Index>) {
      require(wide_integers || value <= INT32_MAX, "a matrix is too large for SciPy's LAPACK");
    }
    return &value;
  }
}

// Fortran takes every argument by address.
template <class... Args>
void call(void* routine, Args... args) {
  reinterpret_cast<void (*)(decltype(address(args))...)>(routine)(address(args)...);
}

// Runs routine(work, size, info) once to ask for the size and once in earnest.
template <class Routine>
bool with_workspace(const Routine& routine) {
  double wanted = 0;
  Index info = 0;
  routine(&wanted, Index{-1}, &info);
  const Scratch work(static_cast<Index>(wanted) + 1);
  routine(work.data(), length(work), &info);
  return info == 0;
}

constexpr Index kPanel = 128;

}  // namespace

void bind(const std::function<void*(const char*)>& find, bool wide) {
  wide_integers = wide;
  dgemm = find("dgemm");
  dsyrk = find("dsyrk");
  dtrsm = find("dtrsm");
  dtrsv = find("dtrsv");
  dpotrf = find("dpotrf");
  dsyevd = find("dsyevd");
  dgesdd = find("dgesdd");
}

void gemm(bool transpose_a, bool transpose_b, Index m, Index n, Index k, double alpha,
          const double* A, Index lda, const double* B, Index ldb, double beta, double* C,
          Index ldc) {
  if (m == 0 || n == 0) return;
  call(dgemm, transpose_a ? 'T' : 'N', transpose_b ? 'T' : 'N', m, n, k, alpha, A,
       std::max<Index>(lda, 1), B, std::max<Index>(ldb, 1), beta, C, ldc);
}

// BLAS is held to one thread, so large updates are shared out here, by panels of columns.
void add_gram(Index n, Index k, double alpha, const double* A, Index lda, double* C, Index ldc) {
  if (n == 0 || k == 0) return;
  const Index width = n < 2 * kPanel ? n : kPanel;
  const auto update = [&](Index panel) {
    const Index at = panel * width, size = std::min(width, n - at), below = at + size;
    double* corner = C + at * ldc + at;
    call(dsyrk, 'L', 'N', size, k, alpha, A + at, lda, 1.0, corner, ldc);
    gemm(false, true, n - below, size, k, alpha, A + below, lda, A + at, lda, 1, corner + size,
         ldc);
  };
  run_tasks((n + width - 1) / width, update, Schedule::dynamic);
}

bool cholesky(Index n, double* A) {
  const Index width = n < 3 * kPanel ? n : kPanel;
  for (Index at = 0; at < n; at += width) {
    const Index size = std::min(width, n - at), rest = n - at - size;
    double* corner = A + at * n + at;
    Index info = 0;
    call(dpotrf, 'L', size, corner, n, &info);
    if (info != 0) return false;
    if (rest == 0) break;
    call(dtrsm, 'R', 'L', 'T', 'N', rest, size, 1.0, corner, n, corner + size, n);
    add_gram(rest, size, -1, corner + size, n, corner + size * n + size, n);
    poll_interrupt();
  }
  return true;
}

void cholesky_solve(Index n, const double* factor, Out x) {
  if (n == 0) return;
  for (const char transpose : {'N', 'T'}) {
    call(dtrsv, 'L', transpose, 'N', n, factor, n, x.data(), Index{1});
  }
}

// Both decompositions answer input that is not finite with NaN, which the driver reports.
void eigen(Index n, double* A, Out values) {
  const ScratchOf<Index> integers(3 + 5 * n);
  const bool done =
      all_finite(In(A, n * n)) && with_workspace([&](double* work, Index size, Index* info) {
        call(dsyevd, 'V', 'L', n, A, n, values.data(), work, size, integers.data(),
             length(integers), info);
      });
  if (!done) fill(values, std::nan(""));
}

void svd(Index m, Index n, double* A, double* U, Out s, double* Vt) {
  const Index rank = std::min(m, n);
  const ScratchOf<Index> integers(8 * rank);
  const bool done =
      all_finite(In(A, m * n)) && with_workspace([&](double* work, Index size, Index* info) {
        call(dgesdd, 'S', m, n, A, m, s.data(), U, m, Vt, rank, work, size, integers.data(), info);
      });
  if (!done) fill(s, std::nan(""));
}

}  // namespace psplit::lapack
