// A matrix with a few dense rows, and only short columns without them: a factor model, or a dense
// design beside a band. The dense rows go last, and their part of L is one block, for BLAS.
#pragma once

#include "linalg/sparse/layout.hpp"

namespace psplit::sparse_ldl {

// Nothing if the matrix is not of this kind, or if the array would be longer than `most_values`.
std::optional<Layout> lay_out_with_border(const SparseRows& lower, double most_values);

}  // namespace psplit::sparse_ldl
