// Constraints that meet at a small angle can all nearly hold far from where they do, with duals
// that give no sign of it. The shortest move that mends them shows what that has gained.
#pragma once

#include "stopping/evaluation.hpp"

namespace psplit {

// How much that move, found with about this much work, raises the objective.
double price_of_restoring(const Evaluation& at, double effort);

}  // namespace psplit
