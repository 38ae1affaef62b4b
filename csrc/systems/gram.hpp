// Adds G' W G to the lower triangle of a dense matrix, which is stored by columns.
#pragma once

#include "systems/factorisation.hpp"

namespace psplit {

double gram_price(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly);
void add_gram(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly, Out H);
// The same where W is a dense matrix, and G the identity.
void add_matrix(const SystemBlock& block, const Columns& columns, Out H);

// The whole of G' diag(weights) G.
std::shared_ptr<const Vec> gram_matrix(const MapPtr& G, In weights);

}  // namespace psplit
