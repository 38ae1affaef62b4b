// The searches and scans behind the polyhedral operators.
#pragma once

#include "kernels/param.hpp"

namespace psplit {

// The level at which sum_j weight_j max(key_j - level, 0) = total, in expected linear time. It is
// given as a depth below the largest key, so that one dominant key does not swamp it in rounding.
struct WaterLevel {
  double peak, depth;
  Index top, wet;  // where the peak is, and how many keys are not below the level

  double above(double key) const { return greater(key - peak + depth, 0); }
};
// Both arrays are destroyed. The depth is NaN unless the keys are finite.
WaterLevel water_level(Out keys, Out weights, double total);

// Replaces x by the nearest nondecreasing sequence in the norm sum x^2 / metric, by pooling
// adjacent violators.
void pool_rising(Out x, const Param& metric);

// Changes y as little as will put each of its partial sums between bounds, and the last at zero.
void clip_partial_sums(Out y, const Param& low, const Param& high);

}  // namespace psplit
