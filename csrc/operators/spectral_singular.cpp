#include "operators/spectral_singular.hpp"

#include "kernels/blas.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {
namespace {

// The eigenvalues of the derivative of t - prox(t), for i <= j.
struct Shares {
  In s;
  double amount;
  Index kept;

  double symmetric(Index i, Index j) const {
    return i >= kept ? 1 : j < kept ? 0 : ratio(amount - s[j], s[i] - s[j]);
  }
  double skew(Index i, Index j) const {
    return i >= kept ? 1 : (amount + lesser(s[j], amount)) / (s[i] + s[j]);
  }
  double lone(Index i) const { return skew(i, i); }
};

}  // namespace

OfSingularValues::OfSingularValues(const Traits& traits, Index rows, Index cols)
    : OperatorWith(traits), rows_(rows), cols_(cols) {
  require(rows > 0 && cols > 0, "the shape is wrong");
  fix_size(volume({rows, cols}));
  offer_only_if<ProxJacobian>(rows * cols <= kMostCurvedEntries);
}

// t - prox(t) has the singular values min(s, amount). Its derivative has the eigenvectors
// u_i v_j' + u_j v_i' and u_i v_j' - u_j v_i', or u_i v_j' alone where there is no such partner.
// One eigenvalue is zero unless all are one, so there can be no fewer updates than those that are
// not.
void OfSingularValues::envelope_hessian(In t, Step steps, In, Curvature& W) const {
  const double step = steps[0];
  const Index m = rows_, n = cols_, k = rank();
  const Scratch A(m * n), V(n * n), Ut(m * m), U(m * m), s(k), lowered(k);
  copy(t, A);
  lapack::svd(n, m, A.data(), V.data(), s, Ut.data(), true);
  if (!all_finite(s)) return fill(W.diagonal, std::nan(""));
  const double amount = rule(step)(s, lowered);
  const Index kept = count_nonzero(lowered);
  fill(W.diagonal, kept == 0 && amount > 0 ? 1 / step : 0);
  if (kept == 0 || amount == 0) return;

  for (Index i = 0; i < m; ++i) {
    for (Index c = 0; c < m; ++c) U[c * m + i] = Ut[i * m + c];
  }
  const Shares shares{s, amount, kept};
  const auto u = [&](Index i) { return U.subspan(i * m, m); };
  const auto v = [&](Index j) { return V.subspan(j * n, n); };
  const auto add_lone = [&](Index i, Index j, double share) {
    add_matrix_update(std::sqrt(share / step), u(i), v(j), 0, u(i), v(j), W);
  };
  const auto add_pair = [&](Index i, Index j, double sign, double share) {
    const double size = std::sqrt(lesser(share, 1) / (2 * step));
    if (share > 0) add_matrix_update(size, u(i), v(j), sign * size, u(j), v(i), W);
  };
  for (Index i = 0; i < k; ++i) {
    if (i >= kept) add_lone(i, i, 1);
    for (Index j = i + 1; j < k; ++j) {
      add_pair(i, j, 1, shares.symmetric(i, j)), add_pair(i, j, -1, shares.skew(i, j));
    }
    for (Index j = k; j < n; ++j) add_lone(i, j, shares.lone(i));
    for (Index j = k; j < m; ++j) add_lone(j, i, shares.lone(i));
  }
  if (!traits().constraint) return;
  const double size = 1 / std::sqrt(static_cast<double>(kept) * step);
  for (Index entry = 0; entry < m * n; ++entry) {
    double normal = 0;
    for (Index c = 0; c < kept; ++c) normal += u(c)[entry / n] * v(c)[entry % n];
    W.updates.add(entry, size * normal);
  }
  W.updates.end_row();
}

// By columns the matrix is A = U S Vt, of n x m. With E = U' A V, only one side of A can lie
// outside the span of the singular vectors.
Product OfSingularValues::linearised(In t, double step, bool) const {
  const Index m = rows_, n = cols_, k = rank();
  Vec A(t.begin(), t.end()), U(n * k), Vt(k * m), s(k), lowered(k);
  lapack::svd(n, m, A.data(), U.data(), s, Vt.data());
  const double amount = rule(step)(s, lowered);
  const Index kept = count_nonzero(lowered);
  if (amount == 0) return [](In, Out product) { fill(product, 0); };
  return [=, holds_sum = traits().constraint](In v, Out product) {
    const Shares shares{s, amount, kept};
    const bool is_tall = n >= m;
    const Scratch half(k * std::max(m, n)), E(k * k), F(k * k);
    if (is_tall) {
      blas::gemm(false, true, n, k, m, 1, v.data(), n, Vt.data(), k, 0, half.data(), n);
      blas::gemm(true, false, k, k, n, 1, U.data(), n, half.data(), n, 0, E.data(), k);
    } else {
      blas::gemm(true, false, k, m, n, 1, U.data(), n, v.data(), n, 0, half.data(), k);
      blas::gemm(false, true, k, k, m, 1, half.data(), k, Vt.data(), k, 0, E.data(), k);
    }
    double trace = 0;
    for (Index c = 0; holds_sum && c < kept; ++c) trace += E[c * k + c] / static_cast<double>(kept);
    for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < k; ++i) {
        const auto [low, high] = std::minmax(i, j);
        const double own = E[j * k + i], other = E[i * k + j],
                     outside = shares.lone(is_tall ? j : i);
        F[j * k + i] =
            (shares.symmetric(low, high) * (own + other) + shares.skew(low, high) * (own - other)) /
                2 -
            outside * own + (i == j && i < kept ? trace : 0);
      }
    }
    for (Index p = 0; p < length(half); ++p) half[p] *= shares.lone(is_tall ? p / n : p % k);
    if (is_tall) {
      blas::gemm(false, false, n, k, k, 1, U.data(), n, F.data(), k, 1, half.data(), n);
      blas::gemm(false, false, n, m, k, 1 / step, half.data(), n, Vt.data(), k, 0, product.data(),
                 n);
    } else {
      blas::gemm(false, false, k, m, k, 1, F.data(), k, Vt.data(), k, 1, half.data(), k);
      blas::gemm(false, false, n, m, k, 1 / step, U.data(), n, half.data(), k, 0, product.data(),
                 n);
    }
  };
}

}  // namespace psplit
