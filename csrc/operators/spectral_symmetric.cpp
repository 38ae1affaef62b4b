#include "operators/spectral_symmetric.hpp"

#include "kernels/blas.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"
#include "linalg/dense/oblong.hpp"
#include "linalg/dense/symmetric_eigen.hpp"
#include "operators/positive.hpp"

namespace psplit {
namespace {

// The change of variable X = S Y S, after which every entry has the same step.
class Congruence {
 public:
  Congruence(Index n, Step step)
      : even_(step.metric.uniform()), step_(even_ ? step[0] : step.rho), s_(n) {
    for (Index i = 0; i < n; ++i)
      s_[i] = even_ ? 1 : std::sqrt(std::sqrt(step.metric[i * (n + 1)]));
  }

  double step() const { return step_; }
  double unit(Index i, Index j) const { return s_[i] * s_[j]; }

  void divide(Out X) const {
    each_entry(X, [](double entry, double unit) { return entry / unit; });
  }
  void multiply(Out Y) const {
    each_entry(Y, [](double entry, double unit) { return entry * unit; });
  }
  void divide_vector(Out v) const {
    for (Index i = 0; i < length(s_); ++i) v[i] /= s_[i];
  }

 private:
  void each_entry(Out X, const auto& change) const {
    const Index n = length(s_);
    for (Index i = 0; !even_ && i < n; ++i) {
      for (Index j = 0; j < n; ++j) X[i * n + j] = change(X[i * n + j], unit(i, j));
    }
  }

  bool even_;
  double step_;
  Scratch s_;
};

// x = the sum of size(value) v v' over the eigenpairs in these places.
void rebuild(const SymmetricEigen& eigen, Index n, Range places, const auto& size, Out x) {
  const Index rank = places.size();
  if (rank == 0) return fill(x, 0);
  const Scratch values(rank), V(n * rank);
  eigen.pairs(places, values, V.data());
  for (Index c = 0; c < rank; ++c)
    scale(std::sqrt(greater(0, size(values[c]))), V.subspan(c * n, n));
  short_gram({V.data(), n, rank, false}, x);
}

// The eigenvalue of the derivative of t - prox(t) along v_i v_j' + v_j v_i', where an eigenvalue e
// is raised to f = e + g, and f g = step * weight.
double share_of_pair(In f, In g, Index i, Index j) {
  return f[i] + f[j] == 0 ? 1 : (g[i] + g[j]) / (f[i] + f[j] + g[i] + g[j]);
}

}  // namespace

OfEigenvalues::OfEigenvalues(const Traits& traits, Index order, double weight)
    : OperatorWith(traits), order_(order), weight_(weight) {
  require(order > 0, "the shape is wrong");
  fix_size(volume({order, order}));
  offer_only_if<ProxJacobian>(order * order <= kMostCurvedEntries);
}

double OfEigenvalues::cost(Index) const { return SymmetricEigen::cost(order_); }

std::vector<ConicPart> OfEigenvalues::conic_parts(Index size) const {
  const Index n = order_;
  std::vector<ConicPart> parts{
      {.kind = ConicPart::Kind::semidefinite, .upper = weight_, .start = {0, size}}};
  SparseRows skew;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i; ++j) skew.add(j * n + i, 1), skew.add(i * n + j, -1), skew.end_row();
  }
  if (n > 1)
    parts.push_back({.kind = ConicPart::Kind::bounds, .map = sparse_map(std::move(skew), size)});
  return parts;
}

void OfEigenvalues::prox(In t, Step step, Out x) const {
  const Congruence units(order_, step);
  const Scratch Y(length(t));
  symmetric_part(t, 1, Y);
  units.divide(Y);
  weight_ > 0 ? lift_symmetric(Y, units.step() * weight_, x) : project_symmetric(Y, x);
  units.multiply(x);
}

void OfEigenvalues::project(In v, Out p) const {
  const Scratch Y(length(v));
  symmetric_part(v, 1, Y);
  project_symmetric(Y, p);
}

void OfEigenvalues::lift_symmetric(Out Y, double k, Out x) const {
  const auto lift = [=](double value) { return positive_root(value, k); };
  rebuild(SymmetricEigen(order_, Y.data()), order_, {0, order_}, lift, x);
}

void OfEigenvalues::project_symmetric(Out Y, Out x) const {
  const Index n = order_;
  if (!all_finite(Y)) return fill(x, std::nan(""));
  copy(Y, x);
  const bool inside = lapack::cholesky(n, x.data()) && all_finite(x);
  copy(Y, x);
  if (inside) return;
  const SymmetricEigen eigen(n, Y.data());
  const Index rank = eigen.count_above(0);
  // Taking away a few negative parts is cheaper, and as accurate unless they are the larger ones.
  if (!eigen.are_few(n - rank) || eigen.count_above(-eigen.greatest()) < n)
    return rebuild(eigen, n, {n - rank, n}, std::identity(), x);
  const Scratch missing(n * n);
  rebuild(eigen, n, {0, n - rank}, std::negate(), missing);
  add_scaled(1, missing, x);
}

// Along skew matrices the eigenvalue is one. The least goes on the diagonal, and each that is
// greater makes an update.
void OfEigenvalues::envelope_hessian(In t, Step step, In, Curvature& W) const {
  const Index n = order_;
  const Congruence units(n, step);
  const Scratch V(n * n), f(n), g(n);
  symmetric_part(t, 1, V);
  units.divide(V);
  lapack::eigen(n, V.data(), f);
  const auto v = [&](Index c) { return V.subspan(c * n, n); };
  const double rho = units.step();
  for (Index c = 0; c < n; ++c) {
    g[c] = positive_root(-f[c], rho * weight_);
    f[c] = positive_root(f[c], rho * weight_);
    units.divide_vector(v(c));
  }
  const auto share = [&](Index i, Index j) { return share_of_pair(f, g, i, j); };
  const double least = share(n - 1, n - 1);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j) W.diagonal[i * n + j] = least / (rho * square(units.unit(i, j)));
  }
  if (!(least < 1)) return;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) {
      const double excess = share(i, j) - least;
      if (!(excess > 0)) continue;
      const double size = std::sqrt(excess / ((i == j ? 4 : 2) * rho));
      add_matrix_update(size, v(i), v(j), size, v(j), v(i), W);
    }
  }
  const double skew = std::sqrt((1 - least) / (2 * rho));
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i; ++j) {
      W.updates.add(j * n + i, skew / units.unit(i, j));
      W.updates.add(i * n + j, -skew / units.unit(i, j));
      W.updates.end_row();
    }
  }
}

Product OfEigenvalues::linearised(In t, double step, bool) const {
  const Index n = order_;
  Vec V(n * n), f(n), g(n);
  symmetric_part(t, 1, V);
  lapack::eigen(n, V.data(), f);
  for (Index c = 0; c < n; ++c)
    g[c] = positive_root(-f[c], step * weight_), f[c] = positive_root(f[c], step * weight_);
  return [=](In v, Out product) {
    blas::congruence(true, n, V.data(), v.data(), product.data());
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j) product[i * n + j] *= share_of_pair(f, g, i, j);
    }
    blas::congruence(false, n, V.data(), product.data(), product.data());
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        product[i * n + j] = (product[i * n + j] + (v[i * n + j] - v[j * n + i]) / 2) / step;
    }
  };
}

}  // namespace psplit
