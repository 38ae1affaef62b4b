#include "stopping/zero_solution.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Whether y, which is a subgradient at p, is one at zero too.
bool holds_at_origin(const Problem& problem, const Term& term, In p, In y) {
  const double p_size = norm(p), y_size = norm(y);
  if (p_size == 0) return true;
  if (term.op->traits().opaque) {
    const Scratch t(length(p)), again(length(p));
    const double rho = y_size > 0 ? p_size / y_size : 1;
    copy(y, t);
    scale(rho, t);
    term.op->prox(t, {rho}, again);
    return norm(again) <= 1e-7 * p_size;
  }
  const double here = term.op->value(p);
  return value_at_origin(problem, term) - here + dot(y, p) <=
         1e-9 * y_size * p_size + 1e-12 * std::abs(here);
}

bool is_least_at_origin(const Problem& problem, const Term& term) {
  const Scratch zeros(problem.size_of(term)), moved(length(zeros));
  fill(zeros, 0);
  term.op->prox(zeros, {term.op->traits().opaque ? 1e20 : kLongStep}, moved);
  return count_nonzero(moved) == 0;
}

}  // namespace

double value_at_origin(const Problem& problem, const Term& term) {
  const Scratch zeros(problem.size_of(term));
  fill(zeros, 0);
  return violation(*term.op, zeros).amount > 0 ? kInf : term.op->value(zeros);
}

bool move_to_origin(const Problem& problem, const Param& metric, double tol, Point& point) {
  const Scratch v(problem.n), buffer(problem.n);
  fill(v, 0);
  double y_size = 0;
  bool holds = true, idle = true;
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    const Scratch zeros(problem.size_of(term)), g(length(zeros));
    const bool forward = term.op->traits().has_gradient;
    fill(zeros, 0);
    forward ? term.op->gradient(zeros, g) : copy(point.y[i], g);
    const In pulled = adjoint_image(term.map, g, buffer);
    add_scaled(1, pulled, v);
    y_size = std::max(y_size, dual_norm(pulled, metric));
    holds = holds && (forward || holds_at_origin(problem, term, point.p[i], g));
    idle = idle && (forward ? count_nonzero(g) == 0 : is_least_at_origin(problem, term));
  }
  if (!idle && !(holds && dual_norm(v, metric) <= tol * y_size)) return false;
  fill(point.x, 0);
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Operator& op = *problem.terms[i].op;
    fill(point.p[i], 0);
    if (idle) fill(point.y[i], 0);
    if (op.traits().has_gradient) op.gradient(point.p[i], point.y[i]);
  }
  return true;
}

}  // namespace psplit
