// Exact zeros and bounds for the terms outside the last block.
#pragma once

#include "problem/point.hpp"

namespace psplit {

// x has the last block's zeros and bounds already. This adds those of the other blocks.
void snap(const Problem& problem, Point& point);

}  // namespace psplit
