// The step metrics of blocks.
#pragma once

#include "problem/block.hpp"

namespace psplit {

// Gives the last block `metric`, and each other block the matching metric of its rows, scaled so
// that its G has norm about one.
void set_metrics(std::span<Block> blocks, const Param& metric, bool per_row);

// The squared norm of the maps of `leading`, stacked, in their metrics and `metric` of x.
// An estimate from below, unless the map states a bound.
double stacked_norm(std::span<const Block> leading, const Param& metric, Index n, Index steps);

}  // namespace psplit
