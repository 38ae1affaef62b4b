// Chooses an order of elimination: the cheapest to find that leaves little fill.
#pragma once

#include "linalg/sparse/tree.hpp"

namespace psplit::sparse_ldl {

struct Elimination {
  Pattern pattern;
  Tree tree;
};

// Nothing if no order is found within the limits, by a search that so many factors could repay.
std::optional<Elimination> choose_order(const SparseRows& lower, FillLimits most, double uses);

// The neighbours of each node, and then a zero.
Offsets degrees_of(const SparseRows& lower);

}  // namespace psplit::sparse_ldl
