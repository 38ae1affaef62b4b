// The subdifferential of a convex, piecewise linear function of one variable with at most one kink.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

// On lower <= z <= upper, the slope is `left` below the center and `right` above it.
struct Staircase {
  double lower = -kInf, center = 0, upper = kInf, left = 0, right = 0;

  // That of the multiplier of low <= v <= high.
  static Staircase of_bounds(double low, double high) {
    const bool floored = low > -kInf, capped = high < kInf;
    const double left = floored ? low : capped ? high : 0;
    return {floored ? -kInf : 0, 0, capped ? kInf : 0, left, capped ? high : left};
  }

  double slope_below(double z) const { return z <= lower ? -kInf : z > center ? right : left; }
  double slope_above(double z) const { return z >= upper ? kInf : z >= center ? right : left; }
  double nearest_slope(double z, double w) const { return clip(w, slope_below(z), slope_above(z)); }

  bool is_kinked() const { return left < right && lower < center && center < upper; }
  bool is_corner(double z) const { return slope_below(z) < slope_above(z); }
  double corner_below(double z) const { return is_kinked() && z > center ? center : lower; }
  double corner_above(double z) const { return is_kinked() && z < center ? center : upper; }
};

}  // namespace psplit
