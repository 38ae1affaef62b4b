#include "systems/piecewise/piecewise_qp.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

bool PiecewiseQp::suits(const Problem& problem) {
  return !problem.calls_python() && std::ranges::all_of(problem.terms, [](const Term& term) {
    return Parts::is_smooth(term) ? is_known_quadratic(*term.op) : term.op->as<Conic>() != nullptr;
  });
}

Index PiecewiseQp::rows_of(const Problem& problem) {
  Index rows = 0, kinks = 0;
  for (const Term& term : problem.terms) {
    const Traits& traits = term.op->traits();
    if (Parts::is_smooth(term)) continue;
    if (!is_direct(term) || !traits.separable) {
      rows += is_direct(term) && traits.constraint ? 1 : problem.size_of(term);
    } else if (!traits.constraint) {
      kinks += problem.size_of(term) * term.op->as<Conic>()->count_parts();
    }
  }
  return rows + std::max<Index>(kinks - problem.n, 0);
}

// False if some bounds cross.
bool PiecewiseQp::read_coordinates(const Problem& problem) {
  const Out lower = subdiffs.field(0), center = subdiffs.field(1), upper = subdiffs.field(2);
  const Out left = subdiffs.field(3), right = subdiffs.field(4);
  for (const Out field : {center, left, right}) std::ranges::fill(field.first(problem.n), 0.0);
  for (const Parts::Part& part : parts.all) {
    if (!part.is_direct || part.is_set()) continue;
    part.each_entry(problem, [=](Index, Index j, double l, double u, double c) {
      left[j] = l, center[j] = c, right[j] = u;
    });
  }
  return parts.find_bounds(problem, lower.first(problem.n), upper.first(problem.n));
}

// After a failure, the next problem is read afresh.
bool PiecewiseQp::read(const Problem& problem, std::span<const Change> changes, Index most) {
  const auto fail = [&] { return *this = PiecewiseQp(), false; };
  const Index n = problem.n;
  const Vec* const before = parts.matrix.get();
  if ((!kkt && (n > most || !suits(problem))) || !parts.read(problem, changes, most - n))
    return fail();
  const std::optional<bool> has_changed = read_quadratics(problem, changes, hessian_terms_);
  if (!has_changed) return fail();
  const auto H =
      *has_changed || !kkt ? std::make_shared<const ScaledHessian>(hessian_terms_, n) : nullptr;
  subdiffs.resize(n + parts.rows);
  if ((!kkt || parts.first_varying < n) && !read_coordinates(problem)) return fail();
  for (Index i = kkt ? std::max(parts.first_varying, n) : n; i < subdiffs.size(); ++i)
    subdiffs.set(i, parts.subdiffs[i - n]);
  hessian_uses = H ? 1 : hessian_uses + 1;
  if (H || parts.matrix.get() != before) kkt = std::make_shared<Kkt>(H ? H : kkt->H, *parts.matrix);
  return true;
}

}  // namespace psplit
