#include "operators/spectral.hpp"

#include "kernels/blas.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/lapack.hpp"

namespace psplit {
namespace {

constexpr double kSymmetrySlack = 1e-9;  // of the largest entry: put down to rounding

}  // namespace

Spectral::Spectral(const Traits& traits, Of kind, Index rows, Index cols)
    : Operator(traits), kind_(kind), rows_(rows), cols_(cols) {
  require(rows > 0 && cols > 0 && (kind == Of::singular_values || rows == cols),
          "the shape is wrong");
  fix_size(volume({rows, cols}));
}

void Spectral::transform(In t, const Change& change, Out x) const {
  if (!all_finite(t)) return fill(x, std::nan(""));  // LAPACK may not return otherwise
  kind_ == Of::eigenvalues ? transform_eigenvalues(t, change, x)
                           : transform_singular_values(t, change, x);
}

// LAPACK sees the transpose, which has the same singular values.
void Spectral::transform_singular_values(In t, const Change& change, Out x) const {
  const Index m = cols_, n = rows_, k = std::min(m, n);
  const Scratch A(m * n), U(m * k), s(k), Vt(k * n);
  copy(t, A);
  lapack::svd(m, n, A.data(), x.empty() ? nullptr : U.data(), s, Vt.data());
  change(s);
  if (x.empty()) return;
  Index rank = 0;
  for (; rank < k && s[rank] > 0; ++rank) scale(s[rank], U.subspan(rank * m, m));
  if (rank == 0) return fill(x, 0);
  blas::gemm(false, false, m, n, rank, 1, U.data(), m, Vt.data(), k, 0, x.data(), m);
}

void Spectral::transform_eigenvalues(In t, const Change& change, Out x) const {
  const Index n = rows_;
  const Scratch V(n * n), values(n);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j) V[i * n + j] = t[i * n + j] / 2 + t[j * n + i] / 2;
  }
  lapack::eigen(n, V.data(), values, !x.empty());
  change(values);
  if (x.empty()) return;
  Index rank = 0;
  for (; rank < n && values[n - 1 - rank] > 0; ++rank)
    scale(std::sqrt(values[n - 1 - rank]), V.subspan((n - 1 - rank) * n, n));
  fill(x, 0);
  if (rank > 0) blas::add_gram(n, rank, 1, &V[(n - rank) * n], n, x.data(), n);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i; ++j) x[i * n + j] = x[j * n + i];
  }
}

double Spectral::spectral_norm(In v) const {
  double top = kInf;
  transform(v, [&](Out s) { top = max_abs(s); });
  return top;
}

bool Spectral::is_symmetric(In v) const {
  double worst = 0;
  for (Index i = 0; i < rows_; ++i) {
    for (Index j = 0; j < i; ++j)
      worst = greater(worst, std::abs(v[i * rows_ + j] - v[j * rows_ + i]));
  }
  return worst <= kSymmetrySlack * max_abs(v);
}

}  // namespace psplit
