// Cuts an elimination tree into sets of subtrees that threads can factor at once, and the top that
// depends on them. The cuts follow from the costs alone, so who runs the sets changes no bit.
#pragma once

#include "linalg/sparse/tree.hpp"

namespace psplit::sparse_ldl {

// Each list is ascending.
struct Subtrees {
  std::vector<Nodes> sets;  // none if the tree is too cheap to share
  Nodes top;
};

// A parent comes after its children. A root may have one that is outside the tree.
Subtrees cut_into_subtrees(std::span<const Node> parent, Vec cost);

}  // namespace psplit::sparse_ldl
