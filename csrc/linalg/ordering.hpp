// A fill-reducing order for sparse factorisations.
#pragma once

#include <optional>

#include "kernels/sparse.hpp"

namespace psplit {

struct Ordering {
  Indices order;  // the nodes, first eliminated first
  double flops;   // of one factorisation
};

// Approximate minimum degree on a symmetric pattern, of which `lower` holds one triangle.
// Gives up once the factorisation would cost more than `flop_limit`.
std::optional<Ordering> minimum_degree(const SparseRows& lower, double flop_limit);

}  // namespace psplit
