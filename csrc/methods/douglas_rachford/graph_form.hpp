// Projective splitting in graph form, the general engine.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

// `budget` is the work that a factorisation may take at the start.
std::unique_ptr<Method> make_graph_form(const Problem&, const Scaling&, const Start&, double budget,
                                        Context&);

}  // namespace psplit
