// The Chambolle-Pock iteration, for several blocks that all take backward steps.
#pragma once

#include "methods/method.hpp"

namespace psplit {

// It applies where every smooth term folds into the last block's prox.
double price_of_chambolle_pock(const Task& task);
Offer offer_chambolle_pock(const Task& task, const Handoff& handoff);

}  // namespace psplit
