// What is left of the gradient, e, can lower the objective by at most the sum of |e_j| times how
// far x_j can be from a solution, or by |e|^2 / 2 over the least curvature.
#include "stopping/piecewise_gap.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kSumsRounding = 8 * kEps;  // of the sizes of what is added up
constexpr double kRowParts = 1e-6;   // of what a row adds up: its scale, if its bound is less
constexpr double kExactFit = 1e-28;  // of a sum of squares at the origin: its own rounding

constexpr double kSharpShare = 1e-3;  // of the allowed gap: beyond it, both bounds are tried

struct Totals {
  double value = 0, gap = 0, violation = 0, rounding = 0;
};

double finite_or_zero(double a) { return std::abs(a) < kInf ? a : 0; }

void add_row(Subdifferential subdiff, double multiplier, double level, double parts,
             Totals& totals) {
  const double near = clip(level, subdiff.left, subdiff.right),
               price = level > near ? subdiff.upper : subdiff.lower;
  if (std::isfinite(price)) {
    totals.value += price * (level - near);
  } else {
    totals.violation = greater(totals.violation, ratio(std::abs(level - near),
                                                       greater(std::abs(near), kRowParts * parts)));
  }
  const double reach =
      std::abs(multiplier) + finite_or_zero(subdiff.upper) - finite_or_zero(subdiff.lower);
  totals.gap += reach * std::abs(level - subdiff.nearest_slope(multiplier, level));
  totals.rounding += reach * parts;
}

// `scaled` is the size of x in the norm of the Hessian's diagonal, and `sloped` that of its slope.
double rounding_of(const Problem& problem, const Totals& totals, SmoothSum at_origin, double scaled,
                   double sloped) {
  return kSumsRounding * (square(scaled) + sloped + std::abs(at_origin.value) + totals.rounding +
                          std::abs(problem.constant));
}

Verdict proven(const Totals& totals, double objective, double gap, double rounding, double size,
               double dual) {
  return {.objective = objective,
          .lower_bound = objective - gap,
          .primal = totals.violation,
          .dual = dual,
          .violation = totals.violation,
          .gap = ratio(gap, size),
          .rounding = ratio(rounding, size)};
}

// Also takes the rows' share of sum G'y from `adjoint_dual`.
void add_rows(const Parts& given, In z, Out adjoint_dual, Totals& totals) {
  const Index n = length(adjoint_dual);
  for (Index r = 0; r < given.rows; ++r) {
    const double multiplier = z[n + r];
    const auto [level, parts] = sum(n, [=, a = given.row(r)](Index j) {
      adjoint_dual[j] -= multiplier * a[j];
      return std::array{a[j] * z[j], std::abs(a[j] * z[j])};
    });
    add_row(given.subdiffs[r], multiplier, level, parts, totals);
  }
}

// Narrows `widths` by each capped row of positive entries over floored coordinates, like a budget.
void narrow_by_budgets(const Parts& parts, In lower, Out widths) {
  for (Index r = 0; r < parts.rows; ++r) {
    const Subdifferential row = parts.subdiffs[r];
    const In a = parts.row(r);
    double spare = row.upper == kInf ? row.right : kInf;
    for (Index j = 0; j < length(a) && spare < kInf; ++j)
      spare -= a[j] > 0 ? a[j] * lower[j] : a[j] < 0 ? -kInf : 0;
    for (Index j = 0; j < length(a) && spare < kInf; ++j) {
      if (a[j] > 0) widths[j] = lesser(widths[j], greater(spare, 0) / a[j]);
    }
  }
}

// `level` is the most that any one term can be at a solution.
double gain_within_widths(const PiecewiseQp& qp, In x, In left, double level) {
  const Scratch widths(length(x));
  for (Index j = 0; j < length(x); ++j) {
    const Subdifferential subdiff = qp.subdiffs[j];
    const double slope = lesser(-subdiff.left, subdiff.right);
    widths[j] = subdiff.upper - subdiff.lower;
    if (slope > 0) widths[j] = lesser(widths[j], level / slope + std::abs(x[j] - subdiff.center));
  }
  narrow_by_budgets(qp.parts, In(qp.subdiffs.view().fields, length(x)), widths);
  return sum(length(x),
             [=, width = widths.view()](Index j) { return left[j] > 0 ? left[j] * width[j] : 0; });
}

// For the coordinates that have too little curvature to bound it.
double gain_where_flat(const Problem& problem, const NearlySeparable& model, In left) {
  const Scratch lower(problem.n), widths(problem.n);
  model.parts.find_bounds(problem, lower, widths);
  each(problem.n, [low = lower.view(), w = widths.view()](Index j) { w[j] -= low[j]; });
  narrow_by_budgets(model.parts, lower, widths);
  for (const Parts::Part& part : model.parts.all) {
    const Indices* picked = selection_of(problem.terms[part.term].map);
    for (Index k = 0; part.is_ball() && k < part.size; ++k) {
      double& width = widths[picked ? (*picked)[k] : k];
      width = lesser(width, 2 * part.upper[0]);
    }
  }
  return sum(problem.n, [=, width = widths.view(), d = In(model.H->diagonal)](Index j) {
    return left[j] > 0 ? lesser(left[j] * width[j], square(left[j]) / (2 * d[j])) : 0;
  });
}

}  // namespace

std::optional<Verdict> judge_piecewise(const Problem& problem, const PiecewiseQp& qp, In z,
                                       SmoothSum here, SmoothSum at_origin, double tol, Out w) {
  const Kkt& K = *qp.kkt;
  const In x = z.first(K.n), unit = K.unit, inverse = K.inverse;
  const Scratch left(K.n);
  Totals totals{.value = here.value + qp.parts.constant, .rounding = std::abs(qp.parts.constant)};
  each(K.n, [=](Index j) { w[j] = -here.gradient[j]; });
  add_rows(qp.parts, z, w, totals);
  const auto [scaled, sloped] = sum(K.n, [=](Index j) {
    return std::array{std::abs(x[j]) * unit[j], std::abs(x[j] * at_origin.gradient[j])};
  });
  double sizes = 2 * scaled;
  for (Index i = K.n; i < K.size; ++i) sizes += std::abs(z[i]) * unit[i];

  const auto [kinks, squares] =
      sum(K.n, [=, subdiffs = qp.subdiffs.view(), e = left.view()](Index j) {
        const Subdifferential subdiff = subdiffs[j];
        const double below = subdiff.slope_below(x[j]), above = subdiff.slope_above(x[j]),
                     adjoint_dual = w[j];
        const double blur = kSumsRounding * (sizes * unit[j] + std::abs(at_origin.gradient[j]));
        w[j] = clip(adjoint_dual, below, above);
        e[j] = greater(greater(below - adjoint_dual, adjoint_dual - above) + blur, 0);
        const double offset = x[j] - subdiff.center;
        return std::array{greater(subdiff.left * offset, subdiff.right * offset),
                          square(e[j] * inverse[j])};
      });
  const double value = totals.value + kinks, objective = value + problem.constant;
  const double rounding = rounding_of(problem, totals, at_origin, scaled, sloped);
  const double allowed = tol * std::abs(objective);
  const bool floored = problem.all(&Traits::nonnegative);

  double gap = totals.gap + rounding;
  const auto by_curvature = [&, squares = squares] {
    return K.H->convexity() > 0 ? squares / (2 * K.H->convexity()) : kInf;
  };
  const auto by_widths = [&] {
    return gain_within_widths(qp, x, left, floored ? value + gap : kInf);
  };
  // The first takes a factorisation, which only a shared matrix repays.
  const bool shared = qp.hessian_uses > 1;
  double gain = shared ? by_curvature() : by_widths();
  if (gap <= allowed && !(gain <= kSharpShare * (allowed - gap)))
    gain = lesser(gain, shared ? by_widths() : by_curvature());
  gap += gain;
  const bool exact = floored && value >= 0 && value <= kExactFit * at_origin.value;
  if (!((gap <= allowed || exact) && totals.violation <= tol && std::isfinite(objective)))
    return {};
  const double size = greater(std::abs(objective), exact ? kExactFit * at_origin.value / tol : 0);
  if (exact) gap = lesser(gap, value);
  const double slope =
      largest(K.n, [=](Index j) { return std::abs(at_origin.gradient[j]) * inverse[j]; });
  return proven(totals, objective, gap, exact ? 0 : rounding, size,
                ratio(std::sqrt(squares), sizes + slope));
}

std::optional<Verdict> judge_nearly_separable(const Problem& problem, const NearlySeparable& model,
                                              In z, SmoothSum here, SmoothSum at_origin, double tol,
                                              std::span<const Out> duals) {
  const Index n = problem.n;
  const Parts& parts = model.parts;
  const In x = z.first(n), whole = model.H->whole;
  const Scratch left(n);
  Totals totals{.value = here.value + parts.constant, .rounding = std::abs(parts.constant)};
  each(n, [=, w = left.view()](Index j) { w[j] = -here.gradient[j]; });
  add_rows(parts, z, left, totals);
  const auto [scaled, sloped, pulled] = sum(n, [=, w = left.view()](Index j) {
    return std::array{std::abs(x[j]) * std::sqrt(whole[j]), std::abs(x[j] * at_origin.gradient[j]),
                      std::abs(w[j])};
  });
  for (const Parts::Part& part : parts.all) {
    if (!part.is_direct || part.kind == ConicPart::Kind::bounds) continue;
    const Scratch buffer(part.size);
    const In v = image(problem.terms[part.term].map, x, buffer);
    const auto kink = [=](Index j, double l, double u, double c) {
      return std::array{std::abs(v[j] - c), greater(l * (v[j] - c), u * (v[j] - c)),
                        std::abs(v[j]) + std::abs(c)};
    };
    const auto [distance, value, sizes] = sum(part.size, kink, part.lower, part.upper, part.center);
    if (part.is_ball()) {
      add_row(parts.subdiffs[part.multiplier], z[n + part.multiplier], distance, sizes, totals);
    } else {
      totals.value += value, totals.rounding += std::abs(value);
    }
  }
  parts.share_duals(problem, x, z.subspan(n), left, duals);
  const double gain_by_curvature =
      sum(n, [=, e = left.view(), d = In(model.H->diagonal), scaled = scaled](Index j) {
        e[j] = std::abs(e[j]) +
               kSumsRounding * (scaled * std::sqrt(whole[j]) + std::abs(here.gradient[j]) +
                                std::abs(at_origin.gradient[j]));
        return ratio(square(e[j]), 2 * d[j]);
      });
  const double objective = totals.value + problem.constant, allowed = tol * std::abs(objective);
  const double rounding = rounding_of(problem, totals, at_origin, scaled, sloped);
  const double gap =
      totals.gap + rounding +
      (gain_by_curvature <= kSharpShare * allowed ? gain_by_curvature
                                                  : gain_where_flat(problem, model, left));
  if (!(gap <= allowed && totals.violation <= tol && std::isfinite(objective))) return {};
  return proven(totals, objective, gap, rounding, std::abs(objective),
                ratio(l1_norm(left), pulled + l1_norm(at_origin.gradient)));
}

}  // namespace psplit
