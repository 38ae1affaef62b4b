// The Chambolle-Pock iteration, for several blocks that all take backward steps.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

// Whether every smooth term folds into a prox.
bool suits_chambolle_pock(const Problem&);

// Null if the smooth terms cannot be folded into the last block's prox.
std::unique_ptr<Method> make_chambolle_pock(const Problem&, const Scaling&, const Start&, Context&);

}  // namespace psplit
