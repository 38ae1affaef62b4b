// How far a solve goes on once its answer is within tolerance. While digits are cheap, it goes on
// to residuals of tol.
#pragma once

#include "driver/incumbent.hpp"
#include "methods/method.hpp"

namespace psplit {

class Goal {
 public:
  // The published methods are held to their residuals, and so is a problem with no objective.
  Goal(double tol, bool needs_residuals, Index n);

  static bool is_cheap(double work);
  // The residual at which a first check may find the goal met.
  double first_target(const Progress& progress, double work) const;
  // The guess of the error from which the duals are worth repairing.
  double ripe_guess(double work) const;
  // How many times too large the errors are.
  double shortfall(const Verdict& verdict, double work) const;
  // The same, for telling how far the residual must still fall.
  double distance(const Verdict& verdict, double work) const;

  // Call after each check.
  void update(const Incumbent& incumbent, const Progress& progress, double work);
  // The work at which to stop; infinite while there is no answer.
  double deadline() const { return deadline_; }

 private:
  bool wants_residuals(double work) const { return needs_residuals_ || is_cheap(work); }

  double tol_, bonus_;
  bool is_superlinear_ = false, needs_residuals_;
  double solved_at_ = kInf, met_at_ = kInf, deadline_ = kInf;
};

}  // namespace psplit
