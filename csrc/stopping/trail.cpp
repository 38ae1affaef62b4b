#include "stopping/trail.hpp"

#include "kernels/vector.hpp"
#include "problem/snap.hpp"
#include "stopping/duality_gap.hpp"
#include "stopping/exact_features.hpp"

namespace psplit {
namespace {

constexpr double kNearOrigin = 1e-2;  // of the largest x so far

// No estimate is believed while x is running away: beyond the largest so far, and the first.
constexpr double kRunning = 1.1, kFarFromFirst = 100;

// A point is kept each time that the iterations have grown by this factor, so that the earlier of
// two is from between a half and two thirds of the way.
constexpr double kTrailGrowth = 1.4;

std::optional<Verdict> judge_origin(const Scales& scales, Point& point, const Evidence& evidence) {
  Point origin = point;
  if (!move_to_origin(scales, evidence.tol, origin)) return {};
  Verdict verdict = judge(scales, origin, evidence);
  if (!verdict.is_within(evidence.tol)) return {};
  if (scales.problem.verbatim) verdict.objective = objective_at(scales.problem, origin.x = point.x);
  point = std::move(origin);
  return verdict;
}

}  // namespace

// A drift can mislead, so it serves only where the duals may be too dear to repair, and the gap
// lags.
Trail::Trail(const Problem& problem)
    : size_(is_large(problem) && std::ranges::none_of(problem.terms, gives_a_tight_gap) ? problem.n
                                                                                        : 0) {}

Out Trail::place_for(Index iteration) {
  if (size_ == 0 || static_cast<double>(iteration) < kTrailGrowth * static_cast<double>(recent_at_))
    return {};
  earlier_.swap(recent_);
  recent_.resize(size_), recent_at_ = iteration;
  return recent_;
}

Verdict Trail::judge(const Scales& scales, Point& point, Evidence evidence) {
  const Problem& problem = scales.problem;
  evidence.earlier = earlier_;
  const double size = primal_norm(point.x, scales.scaling.metric);
  if (first_ == 0) first_ = size;
  const bool is_running = size > kRunning * peak_ && size > kFarFromFirst * first_;
  peak_ = std::max(peak_, size);
  // The paper's own form returns x as it is, so it must have come all the way.
  if (size <= (problem.verbatim ? evidence.tol : kNearOrigin) * peak_) {
    if (const std::optional<Verdict> verdict = judge_origin(scales, point, evidence))
      return *verdict;
  }
  if (problem.layout->size() > 1 && !problem.verbatim) snap(problem, point);
  const auto holds = [&](In x) {
    const double allowed = kConstraintTolerance * evidence.tol;
    return worst_violation(scales, x, allowed) <= allowed;
  };
  const bool is_unsnapped = !point.unsnapped.empty() && !holds(point.x) && holds(point.unsnapped);
  if (is_unsnapped) point.x = point.unsnapped;
  Verdict verdict = psplit::judge(scales, point, evidence);
  verdict.unsnapped = is_unsnapped;
  if (is_running) verdict.estimate = kInf;
  return verdict;
}

}  // namespace psplit
