#include "systems/piecewise/kkt.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/definite.hpp"
#include "systems/factorisation.hpp"
#include "systems/gram.hpp"

namespace psplit {
namespace {

// The floor that is tried under the scaled eigenvalues: well above the rounding of the test.
constexpr double kTestedConvexity = 1e-10;

constexpr Index kConvexityProbes = 30;

double power_of_two_below(double positive) {
  return std::bit_cast<double>(std::bit_cast<std::uint64_t>(positive) >> 52 << 52);
}

bool is_stored(const HessianTerm& part) {
  return !part.map && part.matrix && dense_view(*part.matrix);
}

void add_hessian_term(const HessianTerm& part, Index n, Out H) {
  if (part.matrix) {
    const Index m = part.matrix->rows();
    const Scratch unit(n), along(m), curved(m), column(n);
    fill(unit, 0);
    for (Index j = 0; j < n; unit[j++] = 0) {
      unit[j] = 1;
      apply_symmetric(*part.matrix, image(part.map, unit, along), curved);
      add_scaled(part.factor, adjoint_image(part.map, curved, column), H.subspan(j * n, n));
    }
  } else if (part.map) {
    add_scaled(1, *gram_matrix(part.map, part.diagonal), H);
  } else {
    for (Index j = 0; j < n; ++j) H[j * n + j] += part.diagonal[j];
  }
}

}  // namespace

bool HessianTerm::update(const Term& term, Index size) {
  const MapPtr own = matrix_of(*term.op);
  const Scratch weights(own ? 0 : size);
  if (!own) curvature_bound(*term.op, weights);
  if (map == term.map && matrix == own && factor == matrix_factor(*term.op) &&
      std::ranges::equal(diagonal, weights))
    return false;
  map = term.map, matrix = own, factor = matrix_factor(*term.op);
  diagonal.assign(weights.begin(), weights.end());
  return true;
}

std::optional<bool> read_quadratics(const Problem& problem, std::span<const Change> changes,
                                    std::vector<HessianTerm>& known) {
  bool changed = false;
  for (Index i = 0, k = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!term.op->traits().affine || term.op->traits().linear) continue;
    const bool is_new = k == length(known);
    if (is_new) known.emplace_back();
    HessianTerm& own = known[k++];
    if ((!is_new && !changes[i].any()) || !own.update(term, problem.size_of(term))) continue;
    if (!may_be_convex(*term.op, kConvexityProbes)) return {};
    changed = true;
  }
  return changed;
}

void slope_at_origin(const Problem& problem, Out slope) {
  fill(slope, 0);
  for (const Term& term : problem.terms) {
    if (!term.op->traits().affine) continue;
    const Scratch origin(problem.size_of(term)), gradient(length(origin));
    fill(origin, 0);
    term.op->gradient(origin, gradient);
    add_adjoint(term.map, gradient, slope);
  }
}

double cost_of_hessian(const Problem& problem) {
  double hessian = 0;
  for (const Term& term : problem.terms) {
    const MapPtr P = matrix_of(*term.op);
    if (term.op->traits().has_gradient && !term.op->traits().linear)
      hessian += static_cast<double>(problem.n) * (P && (term.map || !dense_view(*P))
                                                       ? P->cost() + 2 * cost(term.map)
                                                       : kDenseFlopCost * cost(term.map));
  }
  return hessian;
}

// One stored matrix is added as it is scaled, which is often the only pass.
ScaledHessian::ScaledHessian(std::span<const HessianTerm> parts, Index n)
    : unit(n), entries_(new double[n * n]) {
  const Out H(entries_.get(), n * n);
  const auto stored = std::ranges::find_if(parts, is_stored);
  const bool alone = stored != parts.end() && parts.size() == 1;
  if (!alone) fill(H, 0);
  for (auto part = parts.begin(); part != parts.end(); ++part) {
    if (part != stored) add_hessian_term(*part, n, H);
  }
  const bool any = stored != parts.end();
  const Dense P = any ? dense_view(*stored->matrix)->matrix : Dense{H.data(), false, n, n, n};
  const double factor = any ? stored->factor : 0;
  for (Index j = 0; j < n; ++j)
    unit[j] = std::sqrt(greater((alone ? 0 : H[j * n + j]) + factor * P(j, j), 0));
  const double most = max_abs(unit);
  const Scratch inverse(n);
  for (Index j = 0; j < n; ++j) {
    unit[j] = power_of_two_below(std::isnormal(unit[j]) ? unit[j] : std::isnormal(most) ? most : 1);
    inverse[j] = 1 / unit[j];
  }
  P.visit([&](const auto* data) {
    vectorised([=, s = inverse.data(), out = H.data()](auto) {
      for (Index i = 0; i < n; ++i) {
        const double own = s[i];
        PSPLIT_INDEPENDENT
        for (Index j = 0; j < n; ++j)
          out[i * n + j] =
              ((alone ? 0 : out[i * n + j]) + factor * data[i * P.stride + j]) * (own * s[j]);
      }
    });
  });
}

double ScaledHessian::convexity() const {
  std::call_once(tested_, [&] {
    const Index n = length(unit);
    const Scratch ones(n);
    fill(ones, 1);
    if (is_positive_definite({entries_.get(), false, n, n, n}, ones, -2 * kTestedConvexity))
      convexity_ = kTestedConvexity;
  });
  return convexity_;
}

Kkt::Kkt(std::shared_ptr<const ScaledHessian> hessian, In unscaled_rows)
    : H(std::move(hessian)),
      n(length(H->unit)),
      rows(length(unscaled_rows) / n),
      size(n + rows),
      unit(size),
      inverse(size),
      given(unscaled_rows.begin(), unscaled_rows.end()),
      by_rows(given),
      by_columns(given.size()) {
  for (Index j = 0; j < n; ++j) inverse[j] = 1 / (unit[j] = H->unit[j]);
  for (Index r = 0; r < rows; ++r) {
    const Out row = Out(by_rows).subspan(r * n, n);
    for (Index j = 0; j < n; ++j) row[j] *= inverse[j];
    const double most = max_abs(row);
    unit[n + r] = std::isnormal(most) ? power_of_two_below(most) : 1;
    scale(inverse[n + r] = 1 / unit[n + r], row);
    for (Index j = 0; j < n; ++j) by_columns[j * rows + r] = row[j];
  }
}

}  // namespace psplit
