// Gives checks, repairs of the duals and searches for a certificate each a fixed share of the
// methods' work. It decides when to check, and never what is true.
#pragma once

#include "methods/method.hpp"

namespace psplit {

class CheckSchedule {
 public:
  // `pass` is the work of one pass over the terms.
  explicit CheckSchedule(double pass);

  // The method's residual at which the next check is due.
  double target() const { return target_; }
  // For when the residual or the goal has come to mean something else.
  void aim_at(double target) { target_ = target; }

  bool is_due(const Progress& progress, Index iteration, double work) const;
  // After a check that found the errors `shortfall` times too large, and spent `repair` on duals.
  void record(const Progress& progress, Index iteration, double work, double shortfall,
              double repair);

  // The work that the next repair may take.
  double repair_effort(double work) const;
  // The work that all searches together may have taken by now. A solve that has failed has no
  // better use for its time.
  static double search_effort(double work, bool has_failed);

 private:
  double pass_, target_ = 0;
  double next_;  // the work at which a check is due, whatever the residual
  Index checked_at_ = 0;
  double checked_ = 0, repaired_ = 0;
};

}  // namespace psplit
