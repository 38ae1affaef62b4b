// A metric that does not depend on the units of the rows and columns of sparse maps. Equilibration
// by norms suits first-order steps better, but undoes a poor choice of units only slowly.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

// `given` itself, unless a term that is not smooth is behind a sparse map.
Scaling geometric_scaling(const Problem& problem, const Scaling& given);

}  // namespace psplit
