// The elimination tree of a pattern in a given order, and the size of each column of its factor.
#pragma once

#include <optional>

#include "kernels/sparse.hpp"

namespace psplit::sparse_ldl {

// Half the width of Index, since the sparse loops wait on memory.
using Node = std::int32_t;
using Offset = std::uint32_t;
using Nodes = std::vector<Node>;
using Offsets = std::vector<Offset>;

inline constexpr Node kNoNode = -1;

// Steps of a sparse loop between looks at the clock: about a millisecond.
inline constexpr Index kStepsPerPoll = 1 << 18;

// The strict lower triangle in a new order, by rows.
struct Pattern {
  Nodes order;  // the original nodes, first eliminated first; empty if that is as they came
  Offsets start;
  Nodes column;
  Offsets source;  // where each entry is in the original

  Node size() const { return static_cast<Node>(start.size() - 1); }
};

Pattern reordered(const SparseRows& lower, Nodes order);

struct Tree {
  Nodes parent;
  Nodes count;        // of each column of L, below the diagonal
  Index entries = 0;  // the sum of the counts
};

struct FillLimits {
  double entries, products;  // below the diagonal of L, and multiply-adds to compute them
};

// Nothing, as soon as a limit is passed.
std::optional<Tree> elimination_tree(const Pattern& A, FillLimits most);

}  // namespace psplit::sparse_ldl
