// Newton steps on the few multipliers of a problem that is otherwise separable.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_dual_newton(const Task& task);
Offer offer_dual_newton(const Task& task, const Handoff& handoff);

}  // namespace psplit
