#include "driver/cold_start.hpp"

#include "driver/solve.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/layout.hpp"

namespace psplit {
namespace {

// Newton steps come nearer by one each, and from here the gradient hides all else in its rounding.
constexpr double kFar = 30;
constexpr double kFitTol = 1e-6;
constexpr Index kFitIterations = 500;

double distance_from_typical(const Problem& problem, In x) {
  double distance = 0;
  for (const Term& term : problem.terms) {
    const auto* loss = term.op->as<Exponential>();
    if (!loss) continue;
    const Scratch buffer(problem.size_of(term)), typical(length(buffer));
    loss->typical_argument(typical);
    fill(buffer, 0);
    const In a = x.empty() ? In(buffer) : image(term.map, x, buffer);
    for (Index j = 0; j < length(a); ++j) distance = greater(distance, std::abs(a[j] - typical[j]));
  }
  return distance;
}

}  // namespace

std::optional<Start> cold_start(const Problem& problem, const Settings& settings) {
  const double at_origin = distance_from_typical(problem, {});
  if (at_origin <= kFar) return std::nullopt;
  Problem fit{problem.n};
  for (const Term& term : problem.terms) {
    if (term.op->traits().constraint) fit.terms.push_back(term);
    if (const auto* loss = term.op->as<Exponential>()) {
      Vec typical(problem.size_of(term));
      loss->typical_argument(typical);
      fit.terms.push_back({Operators::make("squared_error", Arguments({std::move(typical), 1.0})),
                           term.map, Role::kForward});
    }
  }
  lay_out(fit, settings.uses("fusion"));
  Settings rough = settings;
  rough.tol = kFitTol, rough.max_iter = kFitIterations, rough.history = false;
  Workspace workspace;
  Start start{Solve(fit, {}, rough, {}, workspace).run().x};
  if (!(distance_from_typical(problem, start.x) < at_origin)) return std::nullopt;
  return start;
}

}  // namespace psplit
