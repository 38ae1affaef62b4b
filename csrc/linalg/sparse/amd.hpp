// Approximate minimum degree, from Eigen.
#pragma once

#include "linalg/sparse/tree.hpp"

namespace psplit::sparse_ldl {

// The nodes, first eliminated first. Those marked in `last` are left out of the search, and follow.
// Empty if the fronts of the pivots, which measure its work, add up to more than `most_fronts`.
Nodes minimum_degree_order(const SparseRows& lower, const std::vector<char>& last,
                           double most_fronts);

}  // namespace psplit::sparse_ldl
