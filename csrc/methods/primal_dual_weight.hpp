// The primal-dual weight omega = sqrt(gamma).
#pragma once

#include <cmath>

#include "kernels/types.hpp"

namespace psplit {

// The distance left to go is least when omega = |w - w*| / |z - z*|, which recent movement
// estimates. Updates come at geometrically growing intervals, so they die out.
class PrimalDualWeight {
 public:
  PrimalDualWeight(double omega, bool adapts) : omega_(omega), first_(omega), adapts_(adapts) {}

  double omega() const { return omega_; }
  void freeze() { adapts_ = false; }

  // Goes this share of the way there, in the logarithm. A side that stood still is read as far
  // behind.
  void update(double z_moved, double w_moved, double share = 0.5) {
    if (!adapts_ || !(z_moved + w_moved > 0) || !std::isfinite(z_moved + w_moved)) return;
    const double limit = z_moved > 0 && w_moved > 0 ? kMostImbalance : kStillImbalance;
    const double wanted = clip(w_moved / (z_moved * omega_), 1 / limit, limit);
    omega_ = clip(omega_ * std::pow(wanted, share), kLeast * first_, kGreatest * first_);
  }

 private:
  // The factor by which one estimate may differ from omega: less if a side gave no evidence.
  static constexpr double kMostImbalance = 1e3, kStillImbalance = 10;
  // Times the first omega. Further out, one side is lost in the other's rounding.
  static constexpr double kLeast = 1e-14, kGreatest = 1e14;

  double omega_, first_;
  bool adapts_;
};

}  // namespace psplit
