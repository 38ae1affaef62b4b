// Sparse solutions: iterate on a few coordinates, and let a step on the whole problem say which
// others should join them. Only a step on the whole problem can end the solve.
#pragma once

#include "methods/forward_backward/forward_backward.hpp"

namespace psplit {

// Makes the method for the problem in the chosen coordinates.
using InnerMethod = std::unique_ptr<Method> (*)(const Problem&, const Scaling&, const Start&,
                                                Context&);

// Returns `whole` itself if a working set cannot pay.
std::unique_ptr<Method> with_working_set(std::unique_ptr<ForwardBackward> whole, InnerMethod inner,
                                         const Problem&, Context&);

}  // namespace psplit
