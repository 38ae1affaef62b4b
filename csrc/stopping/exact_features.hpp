// Moves a point a little, before it is judged, to give it the exact features of a solution.
#pragma once

#include "stopping/scales.hpp"

namespace psplit {

// Near a solution of exactly zero no residual is small beside x. If the duals of `point`, or duals
// of zero, cancel at the origin to within `tol`, this moves every part of the point there.
bool move_to_origin(const Scales& scales, double tol, Point& point);

}  // namespace psplit
