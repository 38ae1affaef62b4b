// Each price is that of reducing, and of the passes over the whole that the checks take.
#pragma once

#include "reductions/reduction.hpp"

namespace psplit {

// A sparse solution, through the coordinates that are not zero.
double price_of_working_set(const Task& task);
std::unique_ptr<Reduction> make_working_set(const Task& task, const Start& start);

// A problem with further constraints, without those that its iterates stay inside.
double price_of_idle_terms(const Task& task);
std::unique_ptr<Reduction> make_without_idle_terms(const Task& task, const Start& start);

// Tall least squares through its Gram matrix, and another tall loss through a few of those.
double price_of_gram_matrix(const Task& task);
std::unique_ptr<Reduction> make_gram_matrix(const Task& task, const Start& start);

// A tall hinge or quantile loss, through the rows near their kinks.
double price_of_kinks(const Task& task);
std::unique_ptr<Reduction> make_rows_near_kinks(const Task& task, const Start& start);

}  // namespace psplit
