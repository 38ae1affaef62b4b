// The "monotone + skew" inclusion 0 in A p + B p of Section 6, over p = (z, w_1, w_2, ...), with a
// dual for each resolvent. Steps are preconditioned by U = diag(I, gamma I, gamma I, ...).
#pragma once

#include "methods/baselines/baseline.hpp"

namespace psplit {

class ProductSpace : public Baseline {
 protected:
  ProductSpace(const Problem& problem, const Start& start, Context& context);

  // Takes trial_ = J(p - rho U B p - extra * other) and trial_push_ = U B trial_. True if rho
  // times the change in B is at most `limit` times the change in p.
  bool attempt(double limit, double extra = 0, In other = {});

  Progress last_progress() const { return progress(moved_, size_); }
  bool moving() const { return moved_ > kStandstill * size_; }

  void apply_b(In p, Out push);

  Vec p_, push_;  // push = U B p
  Vec trial_, trial_push_;

 private:
  void recover_last_dual();
  In answer() const override;
  double measure(In a, In b) const;

  double moved_ = 0, size_ = 0;
};

}  // namespace psplit
