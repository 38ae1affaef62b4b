#include "systems/piecewise/piecewise_qp.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kConvexityProbes = 30;

}  // namespace

bool PiecewiseQp::suits(const Problem& problem) {
  return !problem.calls_python() && std::ranges::all_of(problem.terms, [](const Term& term) {
    return Parts::is_smooth(term) ? is_known_quadratic(*term.op) : term.op->as<Conic>() != nullptr;
  });
}

bool PiecewiseQp::read_curvature(const Problem& problem, std::span<const Change> changes,
                                 std::shared_ptr<const ScaledHessian>& H) {
  bool changed = !kkt;
  for (Index i = 0, k = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!Parts::is_smooth(term) || term.op->traits().linear) continue;
    if (k == length(hessian_terms_)) hessian_terms_.emplace_back();
    HessianTerm& own = hessian_terms_[k++];
    if ((kkt && !changes[i].any()) || !own.update(term, problem.size_of(term))) continue;
    if (!may_be_convex(*term.op, kConvexityProbes)) return own = {}, false;
    changed = true;
  }
  if (changed) H = std::make_shared<ScaledHessian>(hessian_terms_, problem.n);
  return true;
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
  const auto fail = [&] { return *this = {}, false; };
  const Index n = problem.n;
  const Vec* const before = parts.matrix.get();
  std::shared_ptr<const ScaledHessian> H;
  if ((!kkt && (n > most || !suits(problem))) || !parts.read(problem, changes, most - n) ||
      !read_curvature(problem, changes, H))
    return fail();
  subdiffs.resize(n + parts.rows);
  if ((!kkt || parts.first_varying < n) && !read_coordinates(problem)) return fail();
  for (Index i = kkt ? std::max(parts.first_varying, n) : n; i < subdiffs.size(); ++i)
    subdiffs.set(i, parts.subdiffs[i - n]);
  hessian_uses = H ? 1 : hessian_uses + 1;
  if (H || parts.matrix.get() != before) kkt = std::make_shared<Kkt>(H ? H : kkt->H, *parts.matrix);
  return true;
}

}  // namespace psplit
