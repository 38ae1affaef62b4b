// The entries of a map, as presolve reads them. A large matrix that is only one part of a sum is
// not listed: each entry of its image becomes a column, which no rule may remove.
#pragma once

#include "presolve/model.hpp"

namespace psplit::presolving {

bool has_short_rows(const MapPtr& G);
bool is_worth_listing(const MapPtr& G, bool is_tile = false);
bool has_zero(const Dense& M);

// A larger dense matrix is listed only if it has zeros: listing costs many products.
inline constexpr double kSmallMatrix = 1 << 18;

// The map has n columns, or is the identity. The model gains any images.
SparseRows list_rows(const MapPtr& G, Index n, Model& model);

// Marks the columns that the map reads.
void mark_support(const MapPtr& G, std::vector<char>& marks);

MapPtr selection_map(Indices picked, Index n);

}  // namespace psplit::presolving
