#include "systems/piecewise/split_hessian.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/definite.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {
namespace {

constexpr int kInverseIterations = 6;
constexpr double kSafeShare =
    0.7;  // of an estimate of the least eigenvalue, from one try to the next
constexpr int kShiftTries = 4;

Index count_factors(const MapPtr& map, const MapPtr& matrix) {
  if (!matrix) return !map || selection_of(map) ? 0 : map->rows();
  if (matrix->as<Factored>() && (!map || selection_of(map)))
    return matrix->as<Factored>()->factors()->rows();
  return map && 2 * map->rows() <= map->cols() ? map->rows() : -1;
}

// A floor under the eigenvalues of a matrix with a unit diagonal, within a small factor of the
// least.
double least_eigenvalue(const Vec& C, Index n) {
  Vec factor = C, v(n);
  if (!lapack::cholesky(n, factor.data())) return 0;
  fill_noise(v);
  double floor = 0;
  for (int round = 0; round < kInverseIterations; ++round) {
    scale(1 / norm(v), v);
    lapack::cholesky_solve(factor.data(), n, v);
    floor = 1 / norm(v);
  }
  fill(v, 1);
  for (int tried = 0; tried < kShiftTries; ++tried) {
    if (is_positive_definite({C.data(), false, n, n, n}, v, -(floor *= kSafeShare))) return floor;
  }
  return 0;
}

double mean_share(In part, const Param& whole) {
  const auto share = [=](Index j, double h) { return h > 0 ? lesser(part[j] / h, 1) : 0; };
  return sum(length(part), share, whole) / static_cast<double>(part.size());
}

}  // namespace

Index SplitHessian::factors_of(const Term& term) {
  return term.op->traits().linear ? 0 : count_factors(term.map, matrix_of(*term.op));
}

double SplitHessian::separable_share() const {
  return mean_share(diagonal, Param(Borrowed{whole, nullptr}));
}

double SplitHessian::separable_share(const Problem& problem, const Param& whole) {
  const Scratch diagonal(problem.n);
  fill(diagonal, 0);
  for (const Term& term : problem.terms) {
    if (!term.op->traits().affine || term.op->traits().linear || !is_direct(term)) continue;
    const Scratch own(problem.size_of(term));
    const MapPtr P = matrix_of(*term.op);
    if (P && !P->as<Factored>()) return kUsualShare;
    const auto scaled = [out = own.view(), c = matrix_factor(*term.op)](Index j, double d) {
      out[j] = c * d;
    };
    P ? each(length(own), scaled, P->as<Factored>()->specific())
      : void(curvature_bound(*term.op, own));
    add_adjoint(term.map, own, diagonal);
  }
  return mean_share(diagonal, whole);
}

SplitHessian::SplitHessian(std::span<const HessianTerm> parts, Index n) : diagonal(n), whole(n) {
  const auto is_dense = [](const HessianTerm& part) {
    return count_factors(part.map, part.matrix) < 0;
  };
  if (std::ranges::any_of(parts, is_dense)) {
    split_dense(parts);
    return;
  }
  for (const HessianTerm& part : parts) add_part(part);
  whole = diagonal;
  for (Index r = 0; r < factors(); ++r)
    each(n, [h = whole.data(), a = &rows[r * n]](Index j) { h[j] += square(a[j]); });
}

void SplitHessian::add_rows(const MapPtr& G, In combination, double weight) {
  if (!(weight > 0)) return;
  rows.resize(rows.size() + diagonal.size());
  const Out row = Out(rows).last(diagonal.size());
  adjoint_map(G, combination, row);
  scale(std::sqrt(weight), row);
}

void SplitHessian::add_part(const HessianTerm& part) {
  const Index m = part.map ? part.map->rows() : length(diagonal);
  const Index count = count_factors(part.map, part.matrix);
  const Indices* picked = selection_of(part.map);
  const bool is_on_x = !part.map || picked;
  const Factored* model = part.matrix && is_on_x ? part.matrix->as<Factored>() : nullptr;
  rows.reserve(rows.size() + count * diagonal.size());
  for (Index k = 0; is_on_x && (model || !part.matrix) && k < m; ++k)
    diagonal[picked ? (*picked)[k] : k] +=
        model ? part.factor * model->specific()[k] : part.diagonal[k];
  Vec unit(count), matrix, values(count);
  if (part.matrix && !model) matrix.resize(count * count);
  const MapPtr R = model ? compose(model->factors(), part.map) : part.map;
  for (Index k = 0; k < count; unit[k++] = 0) {
    unit[k] = 1;
    matrix.empty() ? add_rows(R, unit, model ? part.factor : part.diagonal[k])
                   : apply_symmetric(*part.matrix, unit, Out(matrix).subspan(k * m, m));
  }
  if (matrix.empty()) return;
  lapack::eigen(m, matrix.data(), values);
  for (Index k = 0; k < m; ++k) add_rows(R, In(matrix).subspan(k * m, m), part.factor * values[k]);
}

// The diagonal is the same share of the whole in every coordinate that has any curvature.
void SplitHessian::split_dense(std::span<const HessianTerm> parts) {
  const Index n = length(diagonal);
  const ScaledHessian H(parts, n);
  Vec inverse(n);
  dense.resize(n * n);
  for (Index j = 0; j < n; ++j) inverse[j] = H.row(j)[j] > 0 ? 1 / std::sqrt(H.row(j)[j]) : 0;
  const auto write = [&](In s) {
    for (Index i = 0; i < n; ++i)
      each(n, [=, h = H.row(i), out = &dense[i * n]](Index j) { out[j] = s[i] * s[j] * h[j]; });
  };
  write(inverse);
  for (Index j = 0; j < n; ++j) dense[j * n + j] = 1;
  const double share = least_eigenvalue(dense, n);
  write(H.unit);
  for (Index j = 0; j < n; ++j) {
    diagonal[j] = share * (whole[j] = dense[j * n + j]);
    dense[j * n + j] -= diagonal[j];
  }
}

}  // namespace psplit
