// A preconditioner for models with several outputs, whose map applies one matrix to each: it leaves
// out what the curvature couples between outputs, and so needs only a small factor for each.
#pragma once

#include "systems/factorisation.hpp"

namespace psplit {

// Null unless one block has such a map, the others are diagonal, and it costs at most `most`.
// Its factor() takes the whole diagonal of those others as the shift.
std::unique_ptr<Factorisation> factor_by_outputs(SystemBlocks blocks, double most);

}  // namespace psplit
