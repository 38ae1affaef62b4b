// The one place that picks an iteration for a problem.
#pragma once

#include "methods/method.hpp"

namespace psplit {

// The method that the settings name or, for "auto", the one that suits the problem.
std::unique_ptr<Method> choose_method(const Problem& problem, const Start& start, Context& context);

}  // namespace psplit
