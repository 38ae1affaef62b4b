// Splitting in graph form, which applies to every problem.
#pragma once

#include "methods/method.hpp"

namespace psplit {

// With only those terms in the graph's linear system that are cheap to factor. The others take the
// paper's forward steps.
double price_of_projective(const Task& task);
Offer offer_projective(const Task& task, const Handoff& handoff);
// Whether that leaves no term out.
bool lifts_every_term(const Problem& problem);

// With every term in it that can be.
double price_of_douglas_rachford(const Task& task);
Offer offer_douglas_rachford(const Task& task, const Handoff& handoff);

}  // namespace psplit
