// A primal-dual interior-point method, which needs no guess of the active set.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_interior_point(const Task& task);
Offer offer_interior_point(const Task& task, const Handoff& handoff);

}  // namespace psplit
