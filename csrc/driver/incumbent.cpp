#include "driver/incumbent.hpp"

namespace psplit {
namespace {

constexpr double kRoundedViolation = 1e-13;
constexpr double kExactTol = 1e-9;  // the least tol that a fixed point is held to
// An estimate is refuted by a feasible point that is lower by this many times the error it claimed.
constexpr double kRefutingFall = 10;
// Of the residual that a proof may have. Far from a solution, an estimate misses weak directions.
constexpr double kEstimatedShare = 0.02;

double residual_of(const Verdict& verdict) { return std::max(verdict.primal, verdict.dual); }

}  // namespace

void Incumbent::offer(Point& point, Verdict& latest, bool exact, bool passing) {
  weigh_against_history(latest);
  const bool is_proven = latest.gap <= kObjectiveTolerance * tol_;
  const bool solved = exact
                          ? tol_ == 0 || latest.is_within(std::max(tol_, kExactTol))
                          : tol_ > 0 && latest.is_within(tol_) &&
                                (latest.at_floor ||
                                 residual_of(latest) <= (is_proven ? 1 : kEstimatedShare) * fair_);
  if (!(latest.violation < kInf) && !all_finite(point.x)) return;
  if (has_point() && !is_better(latest, solved)) return;
  const bool is_long = length(point.x) >= kLongVariable;
  if (is_long && passing && !solved && !has_point()) return;
  is_long&& solved ? void(x = std::exchange(point.x, {})) : void(x = point.x);
  is_long ? y.clear() : void(y = point.y);
  verdict = latest, solved_ = solved;
}

void Incumbent::weigh_against_history(Verdict& latest) {
  const double goal = kObjectiveTolerance * tol_, size = std::abs(latest.objective);
  // The price of mending is extrapolated, so the nearest of such points says the most.
  if (latest.narrow && latest.violation <= narrowest_) {
    narrowest_ = latest.violation;
    narrow_violation_ = latest.violation * goal / latest.error();
    narrow_objective_ = latest.objective + goal * size;
  }
  // A bound takes a remainder for rounding, which far enough along a weak direction it may not be.
  // Whatever rested on such a bound falls with it.
  if (latest.violation <= kRoundedViolation)
    ceiling_ = lesser(latest.objective + goal * latest.size + latest.rounding * size, ceiling_);
  if (latest.violation <= kConstraintTolerance * tol_)
    lowest_ = lesser(latest.objective + goal * latest.size, lowest_);
  if (latest.lower_bound > ceiling_)
    latest.lower_bound = -kInf, latest.gap = latest.estimate = kInf;
  if (bound_ > ceiling_) bound_ = -kInf, verdict.gap = verdict.estimate = kInf;
  bound_ = std::max(bound_, latest.lower_bound);
  if (solved_ && verdict.gap > goal && (verdict.gap < 1 || verdict.uncancelled <= goal) &&
      latest.violation <= kExactTol) {
    estimates_refuted_ |= verdict.objective - latest.objective >
                          std::max(kRefutingFall * verdict.estimate, tol_) * size;
  }
  overrule(latest);
  overrule(verdict);
  solved_ &= verdict.is_within(tol_);
}

void Incumbent::overrule(Verdict& judged) const {
  if (estimates_refuted_ || judged.objective > lowest_) judged.estimate = kInf;
  // A point below the bound owes that to its violation, however small.
  if (judged.violation > 0 && bound_ != 0 &&
      bound_ > judged.objective + kObjectiveTolerance * tol_ * judged.size)
    judged.gap = judged.estimate = kInf;
  // Parts that cancel excuse an error, but not where x has only run away from a better point.
  if (judged.uncancelled > kObjectiveTolerance * tol_ && judged.objective > lowest_ &&
      judged.error() <= kObjectiveTolerance * tol_)
    judged.gap = judged.estimate = kInf;
  if (judged.violation > std::max(narrow_violation_, kRoundedViolation) &&
      judged.objective < narrow_objective_ && judged.error() <= kObjectiveTolerance * tol_)
    judged.gap = judged.estimate = kInf;
}

// Answers are ranked by their error and their duals alike, other feasible points by their
// objective, and the rest by how far they are from optimal.
bool Incumbent::is_better(const Verdict& latest, bool solved) const {
  if (solved != solved_) return solved;
  if (solved && latest.unsnapped != verdict.unsnapped) return verdict.unsnapped;
  const auto blemish = [](const Verdict& judged) {
    return (judged.error() + kEps) * (residual_of(judged) + kEps);
  };
  if (solved || (latest.is_within(tol_) && verdict.is_within(tol_)))
    return blemish(latest) <= blemish(verdict);
  if (latest.is_within(tol_) != verdict.is_within(tol_)) return latest.is_within(tol_);
  const auto is_feasible = [&](const Verdict& judged) {
    return judged.violation <= kConstraintTolerance * tol_ && std::isfinite(judged.objective);
  };
  if (is_feasible(latest) && is_feasible(verdict)) return latest.objective <= verdict.objective;
  const auto distance = [](const Verdict& judged) {
    return std::max(judged.violation, std::min(judged.error(), residual_of(judged)));
  };
  return distance(latest) <= distance(verdict);
}

}  // namespace psplit
