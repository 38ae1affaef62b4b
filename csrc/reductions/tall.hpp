// Data with many more rows than columns is solved through a smaller problem, and judged as it is.
#pragma once

#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

using MethodMaker = std::unique_ptr<Method> (*)(const Problem&, const ScalingPtr&, const Start&,
                                                Context&);

// Each returns null if the problem has no such term.

// Least squares, through its Gram matrix.
std::unique_ptr<Method> on_gram_matrix(MethodMaker, const Problem&, const ScalingPtr&, const Start&,
                                       Context&);

// A hinge or quantile loss, through the rows near their kinks.
std::unique_ptr<Method> on_rows_near_kinks(MethodMaker, const Problem&, const ScalingPtr&,
                                           const Start&, Context&);

}  // namespace psplit
