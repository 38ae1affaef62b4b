// Between the two forms of where a solve stands: a dual for each term, and one for each block.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

// Each w_i is the sum of the duals of the terms that block i takes backward steps on.
Start start_at(const Problem& problem, In x, std::span<const Vec> duals);

// Finds a point of each term's graph near a start that has an x. The last block's terms share what
// the other duals leave. Returns the relative residual.
double point_at(const Problem& problem, const Scaling& scaling, const Start& start, Point& point);

}  // namespace psplit
