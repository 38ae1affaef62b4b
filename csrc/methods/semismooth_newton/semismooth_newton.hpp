// Newton steps on the smooth terms and the Moreau envelopes of the others.
#pragma once

#include "methods/method.hpp"

namespace psplit {

double price_of_semismooth_newton(const Task& task);
Offer offer_semismooth_newton(const Task& task, const Handoff& handoff);

}  // namespace psplit
