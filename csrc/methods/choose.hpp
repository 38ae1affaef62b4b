// The parts of method="auto". Each is a Method, and the outer ones wrap the inner.
#pragma once

#include <functional>

#include "problem/equilibration.hpp"

namespace psplit {

class ForwardBackward;

std::unique_ptr<Method> make_auto(const Problem& problem, const Start& start, Context& context);

// Several blocks, with forward steps: Algorithm 1 with gamma, alpha and the steps adapted.
std::unique_ptr<Method> make_adaptive(const Problem&, const Scaling&, const Start&, Context&);

// Several blocks, all with backward steps, projected in the metric that couples z and w.
// Null if the smooth terms cannot be folded into the last block's prox.
std::unique_ptr<Method> make_chambolle_pock(const Problem&, const Scaling&, const Start&, Context&);

// Iterates on the coordinates that are not zero, and returns to `whole` to check the rest.
std::unique_ptr<Method> with_working_set(std::unique_ptr<ForwardBackward> whole, const Problem&,
                                         Context&);

// Hands over to Newton steps if they promise to finish sooner than `method` would.
std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem&, const Scaling&,
                                    Context&);

}  // namespace psplit
