#include "operators/spectral_singular.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {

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
void OfSingularValues::shrinking_hessian(In t, double step, const ShrinkRule& rule, bool holds_sum,
                                         Curvature& W) const {
  const Index m = rows_, n = cols_, k = rank();
  const Scratch A(m * n), V(n * n), Ut(m * m), U(m * m), s(k), lowered(k);
  copy(t, A);
  lapack::svd(n, m, A.data(), V.data(), s, Ut.data(), true);
  if (!all_finite(s)) return fill(W.diagonal, std::nan(""));
  const double amount = rule(s, lowered);
  const Index kept = count_nonzero(lowered);
  fill(W.diagonal, kept == 0 && amount > 0 ? 1 / step : 0);
  if (kept == 0 || amount == 0) return;

  for (Index i = 0; i < m; ++i) {
    for (Index c = 0; c < m; ++c) U[c * m + i] = Ut[i * m + c];
  }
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
    const bool dropped = i >= kept;
    if (dropped) add_lone(i, i, 1);
    for (Index j = i + 1; j < k; ++j) {
      if (j >= kept) add_pair(i, j, 1, dropped ? 1 : ratio(amount - s[j], s[i] - s[j]));
      add_pair(i, j, -1, dropped ? 1 : (amount + lesser(s[j], amount)) / (s[i] + s[j]));
    }
    for (Index j = k; j < n; ++j) add_lone(i, j, dropped ? 1 : amount / s[i]);
    for (Index j = k; j < m; ++j) add_lone(j, i, dropped ? 1 : amount / s[i]);
  }
  if (!holds_sum) return;
  const double size = 1 / std::sqrt(static_cast<double>(kept) * step);
  for (Index entry = 0; entry < m * n; ++entry) {
    double normal = 0;
    for (Index c = 0; c < kept; ++c) normal += u(c)[entry / n] * v(c)[entry % n];
    W.updates.add(entry, size * normal);
  }
  W.updates.end_row();
}

}  // namespace psplit
