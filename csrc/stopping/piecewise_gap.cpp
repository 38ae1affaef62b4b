// What is left of the gradient, e, can lower the objective by at most the sum of |e_j| times how
// far x_j can be from a solution, or by |e|^2 / 2 over the least curvature.
#include "stopping/piecewise_gap.hpp"

#include "kernels/scratch.hpp"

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

// Also takes the rows' share of sum G'y from `adjoint_dual`.
void add_rows(const PiecewiseQp& qp, In z, Out adjoint_dual, Totals& totals) {
  const Kkt& K = *qp.kkt;
  for (Index r = 0; r < K.rows; ++r) {
    const Subdifferential subdiff = qp.subdiffs[K.n + r];
    const double multiplier = z[K.n + r];
    const auto [level, parts] = sum(K.n, [=, a = K.given_row(r)](Index j) {
      adjoint_dual[j] -= multiplier * a[j];
      return std::array{a[j] * z[j], std::abs(a[j] * z[j])};
    });
    const double near = clip(level, subdiff.left, subdiff.right),
                 price = level > near ? subdiff.upper : subdiff.lower;
    if (std::isfinite(price)) {
      totals.value += price * (level - near);
    } else {
      totals.violation =
          greater(totals.violation,
                  ratio(std::abs(level - near), greater(std::abs(near), kRowParts * parts)));
    }
    const double reach =
        std::abs(multiplier) + finite_or_zero(subdiff.upper) - finite_or_zero(subdiff.lower);
    totals.gap += reach * std::abs(level - subdiff.nearest_slope(multiplier, level));
    totals.rounding += reach * parts;
  }
}

// Narrows `widths` by each capped row of positive entries over floored coordinates, like a budget.
void narrow_by_budgets(const PiecewiseQp& qp, Out widths) {
  const Kkt& K = *qp.kkt;
  for (Index r = 0; r < K.rows; ++r) {
    const Subdifferential row = qp.subdiffs[K.n + r];
    const In a = K.given_row(r);
    double spare = row.upper == kInf ? row.right : kInf;
    for (Index j = 0; j < K.n && spare < kInf; ++j)
      spare -= a[j] > 0 ? a[j] * qp.subdiffs[j].lower : a[j] < 0 ? -kInf : 0;
    for (Index j = 0; j < K.n && spare < kInf; ++j) {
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
  narrow_by_budgets(qp, widths);
  return sum(length(x),
             [=, width = widths.view()](Index j) { return left[j] > 0 ? left[j] * width[j] : 0; });
}

}  // namespace

std::optional<Verdict> judge_piecewise(const Problem& problem, const PiecewiseQp& qp, In z,
                                       SmoothSum here, SmoothSum at_origin, double tol, Out w) {
  const Kkt& K = *qp.kkt;
  const In x = z.first(K.n), unit = K.unit, inverse = K.inverse;
  const Scratch left(K.n);
  Totals totals{.value = here.value + qp.parts.constant, .rounding = std::abs(qp.parts.constant)};
  each(K.n, [=](Index j) { w[j] = -here.gradient[j]; });
  add_rows(qp, z, w, totals);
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
  const double rounding = kSumsRounding * (square(scaled) + sloped + std::abs(at_origin.value) +
                                           totals.rounding + std::abs(problem.constant));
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
  return Verdict{
      .objective = objective,
      .lower_bound = objective - gap,
      .primal = totals.violation,
      .dual = ratio(
          std::sqrt(squares),
          sizes +
              largest(K.n, [=](Index j) { return std::abs(at_origin.gradient[j]) * inverse[j]; })),
      .violation = totals.violation,
      .gap = ratio(gap, size),
      .rounding = exact ? 0 : ratio(rounding, size)};
}

}  // namespace psplit
