// Squaring leaves a singular value s with an error of eps s_1^2 / s, so a Gram matrix is trusted
// only for those near the largest. They are peeled off, and what is left is squared again.
#include "linalg/dense/singular_values.hpp"

#include <cmath>
#include <numeric>

#include "kernels/blas.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"
#include "linalg/dense/symmetric_eigen.hpp"

namespace psplit {
namespace {

// The least trusted value, as a share of the largest. The first leaves errors of 1e-13 s_1 in a
// matrix; the second of 1e-12 in a sum, however many values it has.
constexpr double kTrustedInMatrix = 1e-3, kTrustedInSum = 1e-2;
constexpr double kNegligibleRest = 5e-13;  // of a sum
constexpr int kMostLayers = 2;             // a third would cost more than the SVD

constexpr Index kSquaredFrom = 256;       // entries: with fewer, the SVD costs about the same
constexpr double kSquarableNorm = 1e100;  // within this factor of one, no square leaves the range
constexpr Index kLongAspect = 2;          // from this l / k, the long side is most of an SVD's work

bool may_square(const Oblong& A, double size, int layer = 0) {
  return layer < kMostLayers && A.k * A.l >= kSquaredFrom && size > 1 / kSquarableNorm &&
         size < kSquarableNorm;
}

struct GramEntries : Scratch {
  explicit GramEntries(const Oblong& A) : Scratch(A.k * A.k) { short_gram(A, *this); }
};

struct GramEigen : private GramEntries, SymmetricEigen {
  explicit GramEigen(const Oblong& A) : GramEntries(A), SymmetricEigen(A.k, data()) {}

  void roots(Out s) const {
    values(s);
    std::ranges::reverse(s);
    for (double& value : s) value = std::sqrt(greater(0, value));
  }
};

// The values and, unless V is empty, the vectors of the short side, without squaring.
void decompose_unsquared(const Oblong& A, Out s, Out V) {
  const Index k = A.k;
  const Scratch tall(k * A.l);  // LAPACK is faster this way up
  if (A.transposed) copy(A.entries(), tall);
  for (Index j = 0; !A.transposed && j < A.l; ++j) {
    for (Index i = 0; i < k; ++i) tall[i * A.l + j] = A.data[j * k + i];
  }
  if (V.empty()) return lapack::svd(A.l, k, tall.data(), nullptr, s, nullptr);
  const Index rows = A.l >= kLongAspect * k ? k : A.l;
  if (rows < A.l) lapack::keep_triangular_factor(A.l, k, tall.data());
  const Scratch U(rows * k), Vt(k * k);
  lapack::svd(rows, k, tall.data(), U.data(), s, Vt.data());
  for (Index c = 0; c < k; ++c) {
    for (Index i = 0; i < k; ++i) V[c * k + i] = Vt[i * k + c];
  }
}

// Turns lowered values into their shares of the old ones, and returns those that are not zero.
Out gains_of(In s, Out lowered) {
  Index rank = 0;
  for (; rank < length(s) && lowered[rank] > 0; ++rank) lowered[rank] /= s[rank];
  return lowered.first(rank);
}

void shrink_unsquared(const Oblong& A, const ShrinkRule& rule, double keep, Out X) {
  const Scratch s(A.k), lowered(A.k), V(A.k * A.k);
  decompose_unsquared(A, s, V);
  if (!all_finite(s)) return fill(X, std::nan(""));
  if (rule(s, lowered) == 0 && keep == 0) return copy(A.entries(), X);
  filter_short_side(A, V.data(), gains_of(s, lowered), keep, X);
}

// What is left of A without its parts along the columns of V.
struct Peeled : Scratch {
  Peeled(const Oblong& A, In V) : Scratch(A.k * A.l) {
    const Scratch gains(length(V) / A.k);
    fill(gains, -1);
    copy(A.entries(), *this);
    filter_short_side(A, V.data(), gains, 1, *this);
  }
};

// Adds to X, unless this is the first layer.
void shrink_layer(const Oblong& A, double amount, int layer, Out X) {
  const double size = norm(A.entries()), keep = layer > 0;
  if (size > 1 / kSquarableNorm && size <= amount && size < kInf)
    return layer > 0 ? void() : fill(X, 0);
  if (!may_square(A, size, layer)) return shrink_unsquared(A, shrink_by(amount), keep, X);
  const GramEigen gram(A);
  const double cut = greater(amount, kTrustedInMatrix * std::sqrt(gram.greatest()));
  const Index k = A.k, rank = gram.count_above(square(cut));
  const Scratch gains(rank), V(k * rank);
  gram.pairs({k - rank, k}, gains, V.data());
  for (double& gain : gains) gain = greater(0, 1 - amount / std::sqrt(gain));
  filter_short_side(A, V.data(), gains, keep, X);
  if (cut > amount && rank < k) shrink_layer(A.with(Peeled(A, V)), amount, layer + 1, X);
}

// The least values, from the parts of A along their own vectors.
void find_least_values(const Oblong& A, const GramEigen& gram, Out s) {
  const Index count = length(s);
  const Scratch V(A.k * count), parts(A.l * count);
  gram.pairs({0, count}, s, V.data());
  blas::gemm(!A.transposed, false, A.l, count, A.k, 1, A.data, A.stride(), V.data(), A.k, 0,
             parts.data(), A.l);
  lapack::svd(A.l, count, parts.data(), nullptr, s, nullptr);
}

// The greatest length(s) values. The layers before have added up to `total`.
void find_layer(const Oblong& A, int layer, double total, Out s) {
  const Index k = A.k, wanted = length(s);
  const double size = norm(A.entries());
  if (layer > 0 && std::sqrt(static_cast<double>(wanted)) * size <= kNegligibleRest * total)
    return fill(s, 0);
  const Scratch all(k);
  if (may_square(A, size, layer)) {
    const GramEigen gram(A);
    gram.roots(all);
    copy(all.first(wanted), s);
    const Index rank =
        std::ranges::count_if(s, [&](double v) { return v >= kTrustedInSum * s[0]; });
    if (rank == wanted) return;
    if (layer == 0 && gram.are_few(k - rank)) return find_least_values(A, gram, s.subspan(rank));
    if (rank > 0 && (gram.are_few(rank) || A.l >= kLongAspect * k)) {
      const Scratch V(k * rank);
      gram.pairs({k - rank, k}, all.first(rank), V.data());
      total = std::accumulate(s.begin(), s.begin() + rank, total);
      return find_layer(A.with(Peeled(A, V)), layer + 1, total, s.subspan(rank));
    }
  }
  decompose_unsquared(A, all, {});
  copy(all.first(wanted), s);
}

// False if the rule's amount, and so the result, depends on values that are not trusted.
bool shrink_squared(const Oblong& A, const ShrinkRule& rule, Out X) {
  const GramEigen gram(A);
  const Scratch s(A.k), lowered(A.k);
  gram.roots(s);
  if (!all_finite(s)) return false;
  const double amount = rule(s, lowered);
  if (greater(amount, s.back()) < kTrustedInMatrix * s[0]) return false;
  if (amount == 0) return copy(A.entries(), X), true;
  const Out gains = gains_of(s, lowered);
  const Index rank = length(gains);
  const Scratch V(A.k * rank);
  gram.pairs({A.k - rank, A.k}, s.first(rank), V.data());
  std::ranges::reverse(gains);
  filter_short_side(A, V.data(), gains, 0, X);
  return true;
}

}  // namespace

// Squaring costs the largest value no digits. The margin is for the rounding of the long sums.
double spectral_norm(const Oblong& A) {
  const double margin = 1 + 2 * kEps * std::sqrt(static_cast<double>(A.k + A.l));
  if (may_square(A, norm(A.entries()))) return margin * std::sqrt(GramEigen(A).greatest());
  const Scratch s(A.k);
  decompose_unsquared(A, s, {});
  return margin * s[0];
}

void singular_values(const Oblong& A, Out s) { find_layer(A, 0, 0, s); }

void shrink_singular_values(const Oblong& A, double amount, Out X) {
  if (amount <= kEps * max_abs(A.entries())) return copy(A.entries(), X);
  shrink_layer(A, amount, 0, X);
}

void shrink_singular_values(const Oblong& A, const ShrinkRule& rule, Out X) {
  if (!may_square(A, norm(A.entries()))) return shrink_unsquared(A, rule, 0, X);
  if (shrink_squared(A, rule, X)) return;
  const Scratch s(A.k), lowered(A.k);
  singular_values(A, s);
  shrink_singular_values(A, rule(s, lowered), X);
}

ShrinkRule shrink_by(double amount) {
  return [=](In s, Out lowered) {
    for (Index c = 0; c < length(s); ++c) lowered[c] = greater(s[c] - amount, 0);
    return amount;
  };
}

// Fitted to timings: passes over the entries, and products at BLAS's full speed.
double shrinking_cost(Index k, Index l) {
  return SymmetricEigen::cost(k) + static_cast<double>(k * l) * (20 + 0.4 * static_cast<double>(k));
}

}  // namespace psplit
