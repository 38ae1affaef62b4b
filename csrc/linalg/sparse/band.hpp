// The factor of a matrix that is a narrow band once its leading diagonal block is eliminated.
#pragma once

#include "linalg/sparse/factor.hpp"
#include "linalg/sparse/order.hpp"

namespace psplit::sparse_ldl {

// Null if in this order the matrix is no such band, or needs more than `most_values`.
std::unique_ptr<SparseFactor> band_factor(const SparseRows& lower, const Elimination& elimination,
                                          double most_values);

}  // namespace psplit::sparse_ldl
