// Newton steps on the smooth terms alone. Each minimises their quadratic model together with an L1
// term and bounds, so no step has to guess the active set, and few steps read the data.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

// Null unless the problem is one such block, whose model has a cheap solver.
std::unique_ptr<Method> make_proximal_newton(const Problem&, const Scaling&, const Start&,
                                             Context&);

}  // namespace psplit
