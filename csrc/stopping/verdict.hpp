// The test behind "solved": a function from a point and its duals to a verdict. It changes nothing
// and knows no method, and so holds every method to the same standard.
#pragma once

#include "stopping/scales.hpp"

namespace psplit {

// The tolerances of "solved", in multiples of tol, with a margin for the rounding of whoever
// checks.
inline constexpr double kObjectiveTolerance = 90, kConstraintTolerance = 5;
// What users are promised of a row. A problem is infeasible only if no point is within it.
inline constexpr double kPromisedViolation = 2 * kConstraintTolerance;

// All but the objective and its bound are relative.
struct Verdict {
  double objective = std::nan("");
  double lower_bound = -kInf;  // proven
  double primal = kInf;        // how far each term's point is from its map times x
  double dual = kInf;          // how far the duals are from cancelling
  double violation = kInf;     // of the worst constraint row

  // Of the error in the objective: a proof, an estimate that a weak direction cannot fool, and a
  // cheap guess that it can.
  double gap = kInf, estimate = kInf, guess = kInf;
  double size = 0;      // what they are beside
  double rounding = 0;  // the part of these that no further iteration can remove
  // The error beside the objective itself, where those above are beside parts of it that cancel.
  double uncancelled = kInf;
  bool tight = false;      // the gap is near the error itself, and does not lag behind it
  bool narrow = false;     // mending the constraints would cost more than the tolerance allows
  bool too_large = false;  // for the duals to be repaired in full
  bool at_floor = false;   // every term is at its least, so zeros are duals, as the point's are not
  bool unsnapped = false;  // exact zeros and bounds would have broken a constraint
  double work = 0;         // spent on repairing the duals

  double error() const { return std::min(gap, estimate); }
  double worst_residual() const { return std::max({primal, dual, guess}); }
  bool is_within(double tol) const {
    return error() <= kObjectiveTolerance * tol && violation <= kConstraintTolerance * tol;
  }
};

struct Evidence {
  double tol;
  double lower_bound = -kInf;  // the best that is known already
  // If the guess is at most `ripe`, or the residuals tol, and the constraints hold, this much work
  // may go into solving for duals that cancel.
  double effort = 0, ripe = kInf;
  double hopeful = 0;      // a gap up to this is left to close by itself
  In earlier;              // an x from half to two thirds of the way here, if there is one
  bool too_large = false;  // as in an earlier verdict
  std::vector<Vec>* repaired = nullptr;  // takes the duals of the best repair, if there is one
};

Verdict judge(const Scales& scales, const Point& point, const Evidence& evidence);

// The sum of the finite terms at x; NaN if a term has no value.
double objective_at(const Problem& problem, In x);

}  // namespace psplit
