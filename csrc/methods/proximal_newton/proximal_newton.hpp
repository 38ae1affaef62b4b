// Newton steps on the smooth terms of one block. Each minimises their quadratic model together with
// an L1 term and bounds, so no step has to guess the active set, and few steps read the data.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_proximal_newton(const Task& task);
Offer offer_proximal_newton(const Task& task, const Handoff& handoff);

}  // namespace psplit
