// Exact pivots on a small, dense problem of quadratics, bounds, kinks and linear rows.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_active_set(const Task& task);
Offer offer_active_set(const Task& task, const Handoff& handoff);

}  // namespace psplit
