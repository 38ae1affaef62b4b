// With one block and alpha -> 0, z drops out of the iteration and nothing is left to project
// (Section 4 of the paper). What remains is forward-backward splitting, here with momentum.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_forward_backward(const Task& task);
Offer offer_forward_backward(const Task& task, const Handoff& handoff);

}  // namespace psplit
