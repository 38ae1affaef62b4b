// A few rows of a tall map tell its curvature nearly as well as all of them.
#pragma once

#include "systems/normal_system.hpp"

namespace psplit {

inline constexpr double kLargestSample = 0.3;  // a larger share saves too little

// For the next of a sequence of steps, which must end with all rows.
inline double grown_sample(double share) { return 2 * share > kLargestSample ? 1 : 2 * share; }

// The least useful share of the rows; one if the map is not dense and tall enough to sample.
double least_sample(const SystemBlock& block);
double least_sample(std::span<const SystemBlock> blocks);

// Leaves the curvature to this share of the rows, if the block can be sampled.
void keep_sample(double share, SystemBlock& block);

}  // namespace psplit
