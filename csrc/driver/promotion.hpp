// Moves a slow solve to graph form, once a factor looks cheaper than carrying on.
#pragma once

#include "methods/douglas_rachford/graph_form.hpp"

namespace psplit {

// With no method, starts in graph form with what is cheap to factor.
std::unique_ptr<Method> with_graph_form(std::unique_ptr<Method> method, const Problem&, ScalingPtr,
                                        const Start&, Context&);

}  // namespace psplit
