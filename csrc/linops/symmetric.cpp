#include "linops/symmetric.hpp"

#include <optional>

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/definite.hpp"
#include "linalg/krylov.hpp"
#include "linalg/sparse/factor.hpp"

namespace psplit {
namespace {

// Eigenvalues down to minus this, with the diagonal scaled to ones, are put down to rounding.
constexpr double kSlack = 1e-6;

// A factor decides definiteness exactly, where it is cheap: up to this dense order, or these costs
// of assembly sparse entries and of factoring them.
constexpr Index kLargestFactored = 1000;
constexpr double kMostAssemblyCost = 1e6, kMostFactorCost = 3e7;

constexpr double kDiagonalRounding = 1e-14;  // of the largest entry on the diagonal

// Conjugate gradients end in n rounds in exact arithmetic; rounding can take many times that.
constexpr Index kSpareCgRounds = 100, kCgRoundsPerUnknown = 20;

// The factors that scale the diagonal to ones. Only a zero row may have a zero there; a large
// factor makes anything else in it show.
void unit_diagonal_scaling(const LinearMap& P, Out s) {
  if (!diagonal_of(P, s)) return fill(s, 1);
  const double top = max_abs(s), floor = top > 0 ? kDiagonalRounding * top : 1;
  each(length(s), [=](Index j) { s[j] = 1 / std::sqrt(s[j] > 0 ? s[j] : floor); });
}

bool dense_factor_exists(const Dense& P, In s) {
  // Rounding each entry to float32 moves eigenvalues by about sqrt(n) units in the last place.
  const double root = std::sqrt(static_cast<double>(P.rows));
  return is_positive_definite(P, s, kSlack * (P.single ? 1 + root : 1));
}

std::optional<bool> sparse_factor_exists(const LinearMap& P, In s) {
  const SparseRows all = entries_of(P);
  SparseRows lower;
  for (Index i = 0; i < all.rows(); ++i) {
    for (Index k = all.start[i]; k < all.start[i + 1]; ++k) {
      if (all.column[k] <= i) lower.add(all.column[k], all.value[k] * s[i] * s[all.column[k]]);
    }
    lower.add(i, kSlack);
    lower.end_row();
  }
  lower = canonical(lower, lower.rows());
  for (Index i = 0; i < lower.rows(); ++i) {
    const Index last = lower.start[i + 1] - 1;
    if (last < lower.start[i] || lower.column[last] != i || !(lower.value[last] > 0)) return false;
  }
  const auto factor = SparseFactor::analyse(lower, kMostFactorCost, kInf);
  if (!factor) return std::nullopt;
  return factor->factor(lower.value) == 0;
}

}  // namespace

Flaw inspect_symmetric(const LinearMap& P, double tolerance) {
  const Index n = P.rows();
  require(n == P.cols(), "the matrix is not square");
  const Scratch diagonal(n), s(n), probe(n), skew(n);
  if (dense_view(P)) prefetch_if_small(dense_view(P)->matrix);
  if (!diagonal_of(P, diagonal)) return Flaw::none;
  if (!all_finite(diagonal)) return Flaw::not_finite;
  unit_diagonal_scaling(P, s);
  fill_noise(probe);
  for (Index j = 0; j < n; ++j) probe[j] *= s[j];
  P.as<Square>()->apply_skew(P, probe, skew);
  if (!all_finite(skew)) return Flaw::not_finite;
  const double rounding = kDiagonalRounding * max_abs(diagonal);
  if (std::ranges::any_of(diagonal, [=](double d) { return d < -rounding; })) {
    return Flaw::negative_diagonal;
  }
  for (Index j = 0; j < n; ++j) skew[j] *= s[j];
  const bool symmetric = max_abs(skew) <= tolerance * std::sqrt(static_cast<double>(n));
  return symmetric ? Flaw::none : Flaw::not_symmetric;
}

bool may_be_semidefinite(const LinearMap& P, Index products) {
  const Index n = P.rows();
  if (P.products_passed_ == INT64_MAX) return true;
  if (dense_view(P)) prefetch_if_small(dense_view(P)->matrix);
  const Scratch s(n), scaled(n);
  unit_diagonal_scaling(P, s);
  std::optional<bool> exact;
  if (dense_view(P)) {
    if (n <= kLargestFactored) exact = dense_factor_exists(dense_view(P)->matrix, s);
  } else if (cost_of_entries(P) < kMostAssemblyCost) {
    exact = sparse_factor_exists(P, s);
  }
  if (exact) {
    if (*exact) P.products_passed_ = INT64_MAX;
    return *exact;
  }
  if (products <= P.products_passed_) return true;
  const auto product = [&](In x, Out y) {
    for (Index j = 0; j < n; ++j) scaled[j] = s[j] * x[j];
    apply_symmetric(P, scaled, y);
    for (Index j = 0; j < n; ++j) y[j] *= s[j];
  };
  const auto [least, greatest] = estimate_spectrum(n, product, products);
  if (least < -kSlack * greatest) return false;
  P.products_passed_ = products;
  return true;
}

void solve_shifted(const LinearMap& P, In shift, In target, Out x) {
  const Index n = length(x);
  const Scratch diagonal(n);
  if (!diagonal_of(P, diagonal)) fill(diagonal, 0);
  const auto product = [&](In from, Out to) {
    apply_symmetric(P, from, to);
    each(n, [=](Index j) { to[j] += shift[j] * from[j]; });
  };
  const auto jacobi = [&](In from, Out to) {
    each(n, [=, d = diagonal.view()](Index j) { to[j] = from[j] / (d[j] + shift[j]); });
  };
  conjugate_gradients(std::ref(product), std::ref(jacobi), target, x,
                      {kSpareCgRounds + kCgRoundsPerUnknown * n, kEps});
}

}  // namespace psplit
