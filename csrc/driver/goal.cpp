#include "driver/goal.hpp"

namespace psplit {
namespace {

constexpr double kCheapWork = 2e8;  // some 50 ms

// These are multiples of tol. A tight gap would leave the error at the very edge of the tolerance.
constexpr double kTightGap = 9.9;
constexpr double kUsualGuess = 5;         // at which a cheap solve has its usual accuracy
constexpr double kNewtonViolation = 0.5;  // a margin for other scales of a row, for one more step
constexpr double kCostlyResidual = 15;    // of a costly solve that is held to its residuals

// With an answer in hand, the work may grow by this factor to meet the goal.
constexpr double kGoalPatience = 4;
// It may grow by this factor to turn an estimate into a proof.
constexpr double kProofPatience = 1.5;
constexpr double kHopefulLag =
    4;  // of the gap behind the tolerance, for a costly solve to try that

// Digits that cost next to nothing are taken, up to this shortfall.
constexpr double kBonusShortfall = 1e-3;
constexpr double kBonusWork = 3e4;
constexpr double kSuperlinearBonus = 0.3;  // of the work, if that is below the next
constexpr double kFreeWork = 2e7;
constexpr Index kLongestBonus = 100;  // from this length on, even the check for them costs too much

// A gap that lags can fall at once when the duals are repaired, so it counts for at most this.
constexpr double kMostLag = 10;

}  // namespace

Goal::Goal(double tol, bool needs_residuals, Index n)
    : tol_(tol), bonus_(n < kLongestBonus ? kBonusWork : 0), needs_residuals_(needs_residuals) {}

bool Goal::is_cheap(double work) { return work <= kCheapWork; }

double Goal::first_target(const Progress& progress, double work) const {
  return (is_cheap(work) && (!progress.superlinear || progress.has_gap) ? 1 : kObjectiveTolerance) *
         tol_;
}

double Goal::ripe_guess(double work) const {
  return (wants_residuals(work) ? kUsualGuess : kObjectiveTolerance) * tol_;
}

double Goal::shortfall(const Verdict& verdict, double work) const {
  const double tolerance = kObjectiveTolerance * tol_;
  const double error = verdict.error() < kInf ? verdict.error() : verdict.guess;
  const bool estimated = verdict.gap > tolerance && verdict.estimate <= tolerance;
  const double sharp = std::min(verdict.uncancelled < kInf ? verdict.uncancelled : error,
                                estimated ? verdict.estimate : kInf);
  const double residual =
      std::max(verdict.primal, verdict.dual) / (is_cheap(work) ? 1 : kCostlyResidual);
  const double worst = std::max(
      {verdict.violation / ((is_superlinear_ ? kNewtonViolation : kConstraintTolerance) * tol_),
       error / tolerance, sharp / (verdict.tight ? kTightGap * tol_ : tolerance),
       wants_residuals(work) ? std::max(residual, verdict.guess / kUsualGuess) / tol_ : 0});
  return std::isnan(worst + error + residual) ? kInf : worst;
}

double Goal::distance(const Verdict& verdict, double work) const {
  Verdict hoped = verdict;
  if (!verdict.tight) hoped.gap = hoped.uncancelled = std::min(verdict.gap, verdict.guess);
  const double unripe = shortfall(hoped, work);
  const double distance = unripe > 1 ? unripe : std::min(shortfall(verdict, work), kMostLag);
  return met_at_ < kInf ? distance / kBonusShortfall : distance;
}

void Goal::update(const Incumbent& incumbent, const Progress& progress, double work) {
  is_superlinear_ = progress.superlinear;
  const Verdict& answer = incumbent.verdict;
  const double missing = incumbent.is_solved() ? shortfall(answer, work) : kInf;
  solved_at_ = incumbent.is_solved() ? std::min(solved_at_, work) : kInf;
  met_at_ = missing <= 1 ? std::min(met_at_, work) : kInf;
  if (missing > 1) {
    // Newton steps that have not met the goal soon are held up by rounding.
    deadline_ = needs_residuals_  ? kInf
                : is_superlinear_ ? (1 + kSuperlinearBonus) * solved_at_ + kFreeWork
                                  : std::max(kGoalPatience * solved_at_, kCheapWork);
    return;
  }
  const double bonus =
      bonus_ + (progress.superlinear && met_at_ < kFreeWork ? kSuperlinearBonus * met_at_ : 0);
  deadline_ = met_at_ + (missing > kBonusShortfall ? bonus : 0);
  if (answer.unsnapped) deadline_ = std::max(deadline_, (1 + kSuperlinearBonus) * met_at_);
  const double lag = answer.gap / (kObjectiveTolerance * tol_);
  if (lag > 1 && incumbent.lower_bound() > -kInf && (is_cheap(work) || lag < kHopefulLag))
    deadline_ = std::max(deadline_, kProofPatience * solved_at_);
}

}  // namespace psplit
