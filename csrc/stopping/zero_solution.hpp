// Near a solution of exactly zero no residual is small beside x, so the origin is tested apart.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

// Infinite if the origin is outside the term's domain.
double value_at_origin(const Problem& problem, const Term& term);

// If the duals of `point`, or duals of zero, show the origin to be a solution to within `tol`,
// moves every part of the point there.
bool move_to_origin(const Problem& problem, const Param& metric, double tol, Point& point);

}  // namespace psplit
