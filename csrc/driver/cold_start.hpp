// Where a solve begins that was given no start.
#pragma once

#include "problem/context.hpp"

namespace psplit {

// Nothing, unless the origin is far from the fit of an exponential loss. Then, as for a generalised
// linear model, the least-squares fit of those losses' typical arguments, within the constraints.
std::optional<Start> cold_start(const Problem& problem, const Settings& settings);

}  // namespace psplit
