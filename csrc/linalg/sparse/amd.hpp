// Approximate minimum degree, from Eigen.
#pragma once

#include "linalg/sparse/tree.hpp"

namespace psplit::sparse_ldl {

struct SearchedOrder {
  Nodes nodes;    // first eliminated first; empty if the search gave up
  double fronts;  // of the pivots so far, which measure its work
};

// The nodes marked in `last` are left out of the search, and follow.
SearchedOrder minimum_degree_order(const SparseRows& lower, const std::vector<char>& last,
                                   double most_fronts);

}  // namespace psplit::sparse_ldl
