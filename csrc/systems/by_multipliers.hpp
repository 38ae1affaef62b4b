// Where a matrix is the variable and the rows on it are few, its congruence is inverted outright.
// That leaves a Schur complement in the multipliers of those rows, and the other variables.
#pragma once

#include "systems/factorisation.hpp"

namespace psplit {

// Null unless that is the smaller side for some congruence, and costs at most `most`. The assembly
// must keep all the columns.
std::unique_ptr<Factorisation> factor_by_multipliers(SystemBlocks, Index n, Assembly&, double most,
                                                     double uses);

}  // namespace psplit
