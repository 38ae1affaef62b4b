// With u_i = p_i - G_i x and v = sum G_i' y_i, convexity gives
//
//   F(x) - F* <= sum_i [f_i(G_i x) - f_i(p_i) + <y_i, u_i>] + <v, x - x*>.
//
// The sum is known. The last term is bounded under strong convexity, and otherwise estimated
// with |x| for |x - x*|, in the equilibrated metric.
#include "stopping/verdict.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/zero_solution.hpp"

namespace psplit {
namespace {

// The promise is 100 tol. The known part of the gap gets a small share of that, a proven bound
// a tenth, and the estimate, which is nearly always far too large, the most.
constexpr double kKnownShare = 5, kProvenShare = 9.9, kEstimateShare = 30;

// Sizes that cancel to nothing are compared with these shares of what they are made of.
constexpr double kRowFloor = 1e-3, kObjectiveFloor = 1e-6;

// Curvature is trusted to limit |x - x*| only beyond this condition number.
constexpr double kWorstCondition = 1e8;

// Iterates that grow by this factor may be following a ray, where rounding hides the slope. Their
// size then excuses no error in the objective.
constexpr double kRunaway = 1e12;

// Duals of zero claim that each term is at its own minimum.
bool is_least_everywhere(const Problem& problem, const Point& point) {
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Operator& op = *problem.terms[i].op;
    const Traits& traits = op.traits();
    if (traits.has_gradient || traits.constraint || traits.opaque) continue;
    const Scratch lower(length(point.p[i]));
    op.prox(point.p[i], {kLongStep}, lower);
    const double here = op.value(point.p[i]);
    if (op.value(lower) < here - 1e-9 * std::abs(here) &&
        distance(lower, point.p[i]) > 1e-9 * norm(lower))
      return false;
  }
  return true;
}

}  // namespace

struct StoppingTest::Totals {
  double x_size, x_top;  // the two norms of x, in the metric
  double objective = 0, parts = 0, smooth_value = 0, known_gap = 0;
  double primal = 0, violation = 0, y_size = 0;
};

double Verdict::error(bool costly) const {
  const double residual = std::max(primal, dual) / (!costly ? 1 : certified ? kInf : 30);
  const double all = residual + violation + gap;
  return std::isnan(all) ? kInf : std::max({residual, violation, gap});
}

double objective_at(const Problem& problem, In x) {
  if (!problem.all(&Traits::has_value)) return std::nan("");
  double total = problem.constant;
  for (const Term& term : problem.terms) {
    if (term.op->traits().constraint) continue;
    const Scratch buffer(term.map ? term.map->rows() : 0);
    total += term.op->value(image(term.map, x, buffer));
  }
  return total;
}

const Scaling& StoppingTest::scaling() {
  if (!context_.scaling) context_.scaling = std::make_shared<Scaling>(equilibrate(problem_));
  return *context_.scaling;
}

const Param& StoppingTest::rows_of(Index i) {
  const MapPtr& G = problem_.terms[i].map;
  if (!G) return scaling().metric;
  if (!rows_.contains(i)) rows_.emplace(i, row_metric(G, G->rows(), scaling().metric, true));
  return rows_.at(i);
}

// x has the last block's zeros and bounds already. This adds those of the other blocks.
void StoppingTest::snap(Point& point) const {
  const Layout& layout = *problem_.layout;
  const auto adjust = [&](Index i, bool only_clip) {
    const Term& term = problem_.terms[i];
    const Indices* at = selection_of(term.map);
    if ((term.map && !at) || !term.op->as<Sparsifying>()) return;
    const Scratch before(problem_.size_of(term)), after(length(before));
    apply_map(term.map, point.x, before);
    copy(before, after);
    only_clip ? project_domain(*term.op, before, after)
              : term.op->as<Sparsifying>()->snap(point.p[i], point.y[i], after);
    for (Index k = 0; k < length(after); ++k) {
      if (after[k] != before[k]) point.x[at ? (*at)[k] : k] = after[k];
    }
  };
  for (const BlockSpec& block : std::span(layout).first(layout.size() - 1)) {
    for_each_term(block.prox, [&](Index i) { adjust(i, false); });
  }
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Traits& traits = problem_.terms[i].op->traits();
    if (traits.constraint && traits.separable) adjust(i, true);
  }
}

// The mean slope of the terms that take backward steps, out to twice their points.
double StoppingTest::typical_slope(const Point& point, double x_size) const {
  double rise = 0;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Operator& op = *problem_.terms[i].op;
    if (op.traits().has_gradient || op.traits().constraint || !op.traits().has_value) continue;
    const Scratch twice(length(point.p[i]));
    copy(point.p[i], twice);
    scale(2, twice);
    const double change = std::abs(op.value(twice) - op.value(point.p[i]));
    if (std::isfinite(change)) rise += change;
  }
  return x_size > 0 ? rise / x_size : 0;
}

void StoppingTest::add_term(Index i, const Point& point, Out v, Totals& totals) {
  const Term& term = problem_.terms[i];
  const Traits& traits = term.op->traits();
  const In p = point.p[i], y = point.y[i];
  const Scratch buffer(term.map ? length(p) : 0), pulled(term.map ? problem_.n : 0);
  const In Gx = image(term.map, point.x, buffer), Gy = adjoint_image(term.map, y, pulled);
  add_scaled(1, Gy, v);
  totals.y_size = std::max(totals.y_size, traits.has_gradient ? dual_norm(Gy, scaling().metric)
                                                              : dual_norm(y, rows_of(i)));

  double value = 0;
  if (traits.has_value && !traits.constraint) {
    value = term.op->value_given_gradient(p, y);
    if (traits.opaque && value == kInf) value = 0;  // a constraint that rounding has just missed
  }
  if (!std::ranges::equal(p, Gx)) {
    const auto sums = [=](Index j, double d) {
      const double u = p[j] - Gx[j];
      return std::array{u * u / d, p[j] * p[j] / d, y[j] * u, std::abs(y[j] * u)};
    };
    const auto [uu, pp, yu, yu_parts] = sum(length(p), sums, rows_of(i));
    totals.primal =
        std::max(totals.primal, ratio(std::sqrt(uu), std::max(totals.x_size, std::sqrt(pp))));
    const double at_x = traits.has_value && !traits.constraint ? term.op->value(Gx) : kInf;
    if (std::isfinite(at_x)) {
      totals.known_gap += std::max(at_x - value + yu, 0.0);
      value = at_x;
    } else {  // a constraint, or something that may be one: every row must be close
      const auto tops = [=](Index j, double d) {
        return std::array{square(p[j] - Gx[j]) / d, square(p[j]) / d};
      };
      const auto [u_top, p_top] = largest(length(p), tops, rows_of(i));
      totals.violation = std::max(
          totals.violation, ratio(std::sqrt(u_top), std::max(totals.x_top, std::sqrt(p_top))));
      totals.known_gap += yu_parts;
    }
  }
  if (traits.constraint) {
    const auto [amount, size] = violation(*term.op, Gx);
    const double typical =
        std::sqrt(rows_of(i).max() / static_cast<double>(problem_.n)) * totals.x_size;
    totals.violation =
        std::max(totals.violation, ratio(amount, std::max(size, kRowFloor * typical)));
  }
  totals.objective += value;
  totals.parts += std::abs(value);
  if (traits.has_gradient && traits.nonnegative) totals.smooth_value += value;
}

// A sum of nonnegative terms that has come to nothing is at its minimum, with duals of zero.
// Nothing is what a change of x in about its tenth digit would add.
bool StoppingTest::objective_is_zero(const Totals& totals, double bent, Verdict& verdict) {
  if (!problem_.all(&Traits::nonnegative)) return false;
  double nothing = 1e-12 * bent;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    const Traits& traits = term.op->traits();
    if (traits.constraint) continue;
    double size = matrix_of(*term.op) ? 1e-5 * bent : value_at_origin(problem_, term);
    // A penalty that is zero at the origin is measured nearby.
    if (size == 0 && !traits.has_gradient) {
      const Scratch near(problem_.size_of(term));
      fill_noise(near);
      scale(1e-3 * totals.x_size / primal_norm(near, rows_of(i)), near);
      size = term.op->value(near);
    }
    if (std::isfinite(size))
      nothing += size * (traits.affine && !matrix_of(*term.op) ? 1e-12 : 1e-4);
  }
  const double gap = ratio(std::max(totals.objective, 0.0), nothing);
  if (!(gap < std::max(verdict.gap, verdict.dual))) return false;
  verdict.gap = gap;
  verdict.dual = std::min(verdict.dual, gap);
  return true;
}

// A loss that is not quadratic flattens far from its data, where its bound on the curvature would
// make any point look stationary.
double StoppingTest::curvature_at(double x_size) {
  const double most = scaling().curvature, firm = scaling().firm_curvature;
  if (most == firm || !problem_.all(&Traits::has_value)) return most;
  if (!bendable_) {
    bendable_ = 0;
    for (const Term& term : problem_.terms) {
      const Traits& traits = term.op->traits();
      if (traits.has_gradient && !traits.affine && !traits.opaque)
        *bendable_ += std::abs(value_at_origin(problem_, term));
    }
  }
  return std::min(most, firm + ratio(1e6 * *bendable_, square(x_size)));
}

// The largest value of <v, d> - d'Hd / 2, where H is the curvature of the separable quadratics.
double StoppingTest::proven_bound(In v) {
  if (!convexity_) {
    convexity_.emplace();
    for (const Term& term : problem_.terms) {
      const Traits& traits = term.op->traits();
      if (term.map || !traits.affine || !traits.separable || traits.linear) continue;
      const Scratch h(problem_.n);
      convexity_->resize(problem_.n);
      if (curvature_bound(*term.op, h)) add_scaled(1, h, *convexity_);
    }
  }
  if (convexity_->empty()) return kInf;
  return sum(problem_.n, [=, h = In(*convexity_)](Index j) {
    return h[j] > 0 ? square(v[j]) / (2 * h[j]) : kInf;
  });
}

Verdict StoppingTest::assess(Point& point, double stiffness) {
  const Param& metric = scaling().metric;
  const double size = primal_norm(point.x, metric);
  if (peak_ == 0) first_size_ = size;
  peak_ = std::max(peak_, size);
  if (size <= 1e-2 * peak_) {
    const Scratch given(problem_.n);
    copy(point.x, given);
    if (move_to_origin(problem_, metric, context_.settings.tol, point)) {
      Verdict verdict = measure(point, stiffness);
      if (!problem_.verbatim) return verdict;
      copy(given, point.x);
      verdict.objective = objective_at(problem_, point.x);
      return verdict;
    }
  }
  if (problem_.layout->size() > 1 && !problem_.verbatim) snap(point);
  return measure(point, stiffness);
}

Verdict StoppingTest::measure(Point& point, double stiffness) {
  const Param& metric = scaling().metric;
  const auto top = [x = In(point.x)](Index j, double d) { return square(x[j]) / d; };
  Totals totals{primal_norm(point.x, metric), std::sqrt(largest(problem_.n, top, metric))};
  const Scratch v(problem_.n);
  fill(v, 0);
  for (Index i = 0; i < length(problem_.terms); ++i) add_term(i, point, v, totals);

  const bool opaque = problem_.any(&Traits::opaque) || !scaling().curvature_known;
  const bool valued = problem_.all(&Traits::has_value),
             bounded_below = problem_.all(&Traits::nonnegative);
  const double X = totals.x_size, Y = totals.y_size;
  // A dual is a difference of points over a step, and a step that is too short rounds it away.
  const double slope = dual_norm(v, metric) + (Y > 0 ? kEps * X * stiffness * metric.min() : 0);
  const double L = scaling().curvature > 0 || !opaque ? curvature_at(X) : stiffness * metric.min();
  Verdict verdict{
      .objective = valued ? totals.objective + problem_.constant : std::nan(""),
      .primal = std::max(totals.primal, totals.violation),
      .dual =
          ratio(slope, std::max({Y, L * X, 1e-3 * std::sqrt(L * std::abs(totals.smooth_value))})),
      .violation = totals.violation};

  double size =
      std::max(valued ? std::abs(totals.objective) : Y * X, kObjectiveFloor * totals.parts);
  if (!bounded_below && X <= kRunaway * first_size_) size = std::max(size, kObjectiveFloor * Y * X);
  if (opaque || !valued) size = std::max(size, kObjectiveFloor * L * X * X);
  const double way =
      (bounded_below || opaque) && L > 0 ? std::min(X, kWorstCondition * slope / L) : X;
  const double estimate = totals.known_gap / kKnownShare + slope * way / kEstimateShare;
  const double proven = valued ? (totals.known_gap + proven_bound(v)) / kProvenShare : kInf;
  verdict.gap = ratio(std::min(estimate, proven), size);
  verdict.certified = proven <= estimate && !opaque;

  // Where every dual vanishes at the solution, they cannot be their own scale.
  if (verdict.dual > 1e3 * std::max(verdict.gap, verdict.primal)) {
    verdict.dual = std::min(verdict.dual, ratio(slope, 1e-3 * typical_slope(point, X)));
  }
  if (objective_is_zero(totals, L * X * X, verdict) && verdict.gap <= context_.settings.tol) {
    for (Index i = 0; i < length(problem_.terms); ++i) {
      if (!problem_.terms[i].op->traits().has_gradient) fill(point.y[i], 0);
    }
  }
  if (!all_finite(point.x) || !all_finite(v) || (Y == 0 && !is_least_everywhere(problem_, point)))
    verdict.dual = verdict.gap = kInf;
  return verdict;
}

}  // namespace psplit
