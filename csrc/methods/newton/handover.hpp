// Decides when Newton steps take over. Their price is known and the first-order method's is not,
// so it runs until it has spent about that price and shows no sign of finishing for less.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

// Returns `method` itself if Newton steps cannot serve the problem.
std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem&, const Scaling&,
                                    Context&);

}  // namespace psplit
