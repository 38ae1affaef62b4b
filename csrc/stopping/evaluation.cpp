#include "stopping/evaluation.hpp"

#include "kernels/vector.hpp"

namespace psplit {
namespace {

// An image that a method has followed by linearity differs from a fresh one by this share of it.
constexpr double kFollowedImage = 1e-14;

bool is_rounding_of(In p, In a) {
  return a.size() > kVectorGrain && distance(p, a) <= kFollowedImage * norm(a);
}

Index mapped_rows(const Problem& problem) {
  Index total = 0;
  for (const Term& term : problem.terms) total += term.map ? term.map->rows() : 0;
  return total;
}

// v += G' y, and slopes += |G' y|. Returns the size of that.
double add_dual(const MapPtr& G, In y, const Param& metric, Out v, Out slopes) {
  const Scratch buffer(length(v));
  const In pulled_back = adjoint_image(G, y, buffer);
  add_scaled(1, pulled_back, v);
  each(length(slopes), [=](Index j) { slopes[j] += std::abs(pulled_back[j]); });
  return dual_norm(pulled_back, metric);
}

Evaluation::PerTerm evaluate_term(const Operator& op, In a, In p, In y) {
  const Traits& traits = op.traits();
  const bool valued = traits.has_value && !traits.constraint;
  double at_p = valued ? op.value_given_gradient(p, y) : 0;
  if (traits.opaque && at_p == kInf) at_p = 0;  // a constraint that rounding has just missed
  if (std::ranges::equal(p, a)) return {a, y, at_p, 0, true};
  const auto [along, parts] = sum(length(p), [=](Index j) {
    return std::array{y[j] * (a[j] - p[j]), std::abs(y[j] * (a[j] - p[j]))};
  });
  const double at_a = valued ? op.value(a) : kInf;
  if (!std::isfinite(at_a) && op.as<Domain>() && !traits.opaque) {
    const Scratch near(length(a));
    project_domain(op, a, near);
    const double at_edge = op.value(near);
    return {a, y, std::isfinite(at_edge) ? at_edge : at_p, parts, false, !std::isfinite(at_edge)};
  }
  if (!std::isfinite(at_a)) return {a, y, at_p, parts, has_full_domain(op)};
  return {a, y, at_a, std::max(at_a - at_p - along, 0.0), true};
}

}  // namespace

double curvature_size(const Operator& op, In v) {
  const Scratch diagonal(length(v)), centred(length(v));
  copy(v, centred);
  op.as<MatrixForm>()->remove_offset(centred);
  if (!curvature_bound(op, diagonal)) {
    const Scratch curved(length(v));
    apply_curvature_bound(op, centred, curved);
    return norm(centred) * norm(curved);
  }
  return sum(length(v),
             [d = diagonal.view(), a = centred.view()](Index j) { return d[j] * square(a[j]); });
}

Evaluation::Evaluation(const Scales& sizes, const Point& given)
    : scales(sizes),
      problem(sizes.problem),
      point(given),
      terms(length(problem.terms)),
      images(mapped_rows(problem)),
      v(problem.n),
      slopes(problem.all(has_full_domain) ? 0 : problem.n),
      x_size(primal_norm(point.x, sizes.scaling.metric)) {
  const Param& metric = sizes.scaling.metric;
  Out unused = images;
  fill(v, 0), fill(slopes, 0);
  for (Index i = 0; i < length(terms); ++i) {
    const Term& term = problem.terms[i];
    const In p = point.p[i], y = point.y[i], a = image(term.map, point.x, unused);
    if (term.map) unused = unused.subspan(a.size());
    const double adjoint_dual =
        add_dual(term.map, y, metric, v, term.op->traits().constraint ? Out() : slopes.view());
    const double size = term.op->traits().has_gradient ? adjoint_dual : sizes.size_of_dual(i, y);
    y_size = std::max(y_size, size);
    if (!term.op->traits().constraint) objective_slope = std::max(objective_slope, size);
    if (term.op->traits().affine && !term.op->traits().nonnegative)
      linear_size = std::max(linear_size, size);
    terms[i] = evaluate_term(*term.op, a, p, y);
    // Fenchel's inequality shows how far a dual is off its graph.
    const auto* own = term.op->as<Conjugable>();
    const bool has_conjugate_kinks = own && !term.op->traits().has_gradient;
    const bool is_interior = point.is_interior && (term.op->as<Conic>() || has_conjugate_kinks);
    if (own && (is_interior || (point.is_moved && has_conjugate_kinks))) {
      const Scratch kept(length(y));
      copy(y, kept);
      own->to_dual_domain(kept);
      terms[i].known = std::abs(terms[i].value - own->minorant(kept, a));
      add_scaled(-1, y, kept);
      stray = greater(stray, dual_norm(kept, sizes.rows(i)));
    }
    value += terms[i].value;
    parts += std::abs(terms[i].value);
    known += terms[i].known;
    if (is_interior || (point.is_interior && term.op->traits().has_gradient) ||
        std::ranges::equal(p, a) || (term.op->traits().has_gradient && is_rounding_of(p, a)))
      continue;
    const auto squares = [=](Index j, double d) {
      return std::array{square(p[j] - a[j]) / d, square(p[j]) / d};
    };
    const auto [apart, extent] = sum(length(p), squares, sizes.rows(i));
    primal = std::max(primal, ratio(std::sqrt(apart), std::max(x_size, std::sqrt(extent))));
  }
  slope = dual_norm(v, metric);
}

}  // namespace psplit
