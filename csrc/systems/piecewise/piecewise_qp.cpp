#include "systems/piecewise/piecewise_qp.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

bool PiecewiseQp::suits(const Problem& problem) {
  return !problem.calls_python() && std::ranges::all_of(problem.terms, [](const Term& term) {
    return Parts::is_smooth(term) ? is_known_quadratic(*term.op) : term.op->as<Conic>() != nullptr;
  });
}

// False if some bounds cross.
bool PiecewiseQp::read_coordinates(const Problem& problem) {
  const ScratchOf<Subdifferential> all(problem.n);
  std::ranges::fill(all, Subdifferential{});
  bool crossed = false;
  for (const Parts::Part& part : parts.all) {
    const Indices* picked = selection_of(problem.terms[part.term].map);
    for (Index k = 0; part.is_direct && k < part.size; ++k) {
      Subdifferential& own = all[picked ? (*picked)[k] : k];
      if (part.is_set()) {
        own.lower = greater(own.lower, part.lower[k] + part.center[k]);
        own.upper = lesser(own.upper, part.upper[k] + part.center[k]);
        crossed |= own.lower > own.upper;
      } else {
        own.left = part.lower[k], own.center = part.center[k], own.right = part.upper[k];
      }
    }
  }
  for (Index j = 0; j < problem.n; ++j) subdiffs.set(j, all[j]);
  return !crossed;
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
