#include "systems/piecewise/nearly_separable.hpp"

namespace psplit {
namespace {

constexpr Index kMostMultipliers = 1024;

}  // namespace

std::optional<NearlySeparable::Outline> NearlySeparable::outline_of(const Problem& problem) {
  if (problem.calls_python()) return {};
  Outline outline;
  bool has_diagonal = false;
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    const Operator& op = *term.op;
    if (is_known_quadratic(op)) {
      const Index factors = SplitHessian::factors_of(term);
      outline.factors = std::min(factors, outline.factors) < 0 ? -1 : outline.factors + factors;
      has_diagonal |= !op.traits().linear && is_direct(term);
    } else if (Parts::is_smooth(term)) {
      if (term.map || !op.traits().separable || op.traits().opaque || !op.traits().has_prox ||
          !is_second_order(op) || std::exchange(outline.curve, i) >= 0)
        return {};
    } else if (!op.as<Conic>()) {
      return {};
    } else if (op.traits().separable && is_direct(term)) {
      outline.kinks += op.as<Conic>()->count_parts();
    } else {
      outline.rows += is_direct(term) && op.traits().constraint ? 1 : problem.size_of(term);
    }
  }
  if (!has_diagonal || outline.factors + outline.rows > kMostMultipliers) return {};
  return outline;
}

// Only as many coordinates as there are rows can be flat and still have one best value.
bool NearlySeparable::read(const Problem& problem, std::span<const Change> changes) {
  const auto fail = [&] { return *this = NearlySeparable(), false; };
  const std::optional<Outline> outline = outline_of(problem);
  if (!outline) return fail();
  curve = outline->curve;
  if (!parts.read(problem, changes, kMostMultipliers)) return fail();
  const std::optional<bool> has_changed = read_quadratics(problem, changes, hessian_terms_);
  if (!has_changed) return fail();
  if (H && !*has_changed) return true;
  H = std::make_shared<SplitHessian>(hessian_terms_, problem.n);
  Index flat = 0;
  for (Index j = 0; j < problem.n; ++j) flat += !(H->diagonal[j] > kFlatShare * H->whole[j]);
  return (flat < problem.n && flat <= H->factors() + parts.rows) || fail();
}

}  // namespace psplit
