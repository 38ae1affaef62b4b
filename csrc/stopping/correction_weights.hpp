// How freely each term's dual can move, as the W of a block.
#pragma once

#include "stopping/evaluation.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

// Sharp weights follow the active set, and give a gap of second order where that is right. Even
// weights spread the change over the whole of a norm's dual, and give a system that is easier to
// solve.
enum class Weighting { sharp, even };

// `omega` is the ratio of duals to points.
SystemBlock correction_block(const Evaluation& at, Index term, Weighting weighting, double omega);

// The typical curvature of the user's own functions, measured near the point.
double probe_unknown_curvature(const Evaluation& at);

// Any weights give a valid bound, so a tall loss may leave its own to a sample of the rows. Those
// that a move worth `gap` would take out of their domain get none.
bool can_sample_weights(const Term& term, Index n);
void sample_weights(const Evaluation& at, Index term, double gap, SystemBlock& block);

}  // namespace psplit
