// Decides when Newton steps take over. Their price is known and the first-order method's is not,
// so it runs until it has spent about that price and shows no sign of finishing for less.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

// Returns `method` itself if Newton steps cannot serve the problem.
std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem&, const Scaling&,
                                    Context&);

using FirstOrder = std::function<std::unique_ptr<Method>(const Start&)>;

// The same, but from a cold start cheap Newton steps go first, and the method is made only if
// needed.
std::unique_ptr<Method> with_newton(FirstOrder, const Problem&, const Scaling&, const Start& start,
                                    Context&);

}  // namespace psplit
