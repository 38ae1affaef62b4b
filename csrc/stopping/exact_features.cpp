#include "stopping/exact_features.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Relative differences that are put down to rounding.
constexpr double kSameProx = 1e-7, kSameSlope = 1e-9, kSameValue = 1e-12;
constexpr double kNearlyInside = 1e-3;  // of a dual: how far it may be from the conjugate's domain
constexpr double kLongUserStep = 1e20;  // a user's prox may not survive a longer one

// Whether y, which is a subgradient at p, is one at zero too.
bool holds_at_origin(const Scales& scales, Index i, In p, In y) {
  const Term& term = scales.problem.terms[i];
  const double p_size = norm(p), y_size = norm(y);
  if (const auto* own = term.op->as<Conjugable>()) {
    const Scratch kept(length(y)), zeros(length(y));
    copy(y, kept), fill(zeros, 0);
    own->to_dual_domain(kept);
    const double value = scales.value_at_origin(i);
    return distance(kept, y) <= kNearlyInside * y_size && value < kInf &&
           value - own->minorant(kept, zeros) <=
               kSameSlope * y_size * p_size + kSameValue * std::abs(value);
  }
  if (p_size == 0) return true;
  if (term.op->traits().opaque) {
    const Scratch t(length(p)), again(length(p));
    const double rho = y_size > 0 ? p_size / y_size : 1;
    copy(y, t);
    scale(rho, t);
    term.op->prox(t, {rho}, again);
    return norm(again) <= kSameProx * p_size;
  }
  const double here = term.op->value(p);
  return scales.value_at_origin(i) - here + dot(y, p) <=
         kSameSlope * y_size * p_size + kSameValue * std::abs(here);
}

bool is_least_at_origin(const Problem& problem, const Term& term) {
  const Scratch zeros(problem.size_of(term)), moved(length(zeros));
  fill(zeros, 0);
  term.op->prox(zeros, {term.op->traits().opaque ? kLongUserStep : kLongStep}, moved);
  return count_nonzero(moved) == 0;
}

}  // namespace

bool move_to_origin(const Scales& scales, double tol, Point& point) {
  const Problem& problem = scales.problem;
  const Param& metric = scales.scaling.metric;
  const Scratch v(problem.n), buffer(problem.n);
  fill(v, 0);
  double y_size = 0;
  bool idle = true;
  const ScratchOf<bool> is_slack(length(problem.terms));
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    const Scratch zeros(problem.size_of(term)), g(length(zeros));
    const bool forward = term.op->traits().has_gradient;
    fill(zeros, 0);
    forward ? term.op->gradient(zeros, g) : copy(point.y[i], g);
    // A barrier leaves a small dual even on a term that does not bind.
    is_slack[i] = !forward && !holds_at_origin(scales, i, point.p[i], g);
    if (is_slack[i]) {
      if (!is_least_at_origin(problem, term)) return false;
      continue;
    }
    const In pulled_back = adjoint_image(term.map, g, buffer);
    add_scaled(1, pulled_back, v);
    y_size = std::max(y_size, dual_norm(pulled_back, metric));
    idle = idle && (forward ? count_nonzero(g) == 0 : is_least_at_origin(problem, term));
  }
  if (!idle && !(dual_norm(v, metric) <= tol * y_size)) return false;
  fill(point.x, 0);
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Operator& op = *problem.terms[i].op;
    fill(point.p[i], 0);
    if (idle || is_slack[i]) fill(point.y[i], 0);
    if (op.traits().has_gradient) op.gradient(point.p[i], point.y[i]);
  }
  return true;
}

}  // namespace psplit
