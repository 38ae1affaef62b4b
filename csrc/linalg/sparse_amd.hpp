// Approximate minimum degree, from Eigen.
#pragma once

#include "linalg/sparse_tree.hpp"

namespace psplit::sparse_ldl {

// The nodes, first eliminated first. Those marked in `last` are left out of the search, and follow.
Nodes minimum_degree_order(const SparseRows& lower, const std::vector<char>& last);

}  // namespace psplit::sparse_ldl
