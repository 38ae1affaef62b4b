// The dense blocks that congruences put into a sparse system: among the columns of a block's map,
// and among the rows that an eliminated matrix couples.
#pragma once

#include "systems/congruence_gram.hpp"

namespace psplit {

class Cliques {
 public:
  Cliques(SystemBlocks blocks, std::span<const Coupling> couplings, const Columns& columns,
          Assembly& assembly);

  bool empty() const { return cliques_.empty(); }
  double price() const;         // of add_to()
  double least_factor() const;  // a floor under the time to place and factor them

  // Columns come first among the unknowns, and then the rows of all the blocks.
  bool has(Index unknown) const { return !empty() && memberships_.row_length(unknown) > 0; }

  // While K is built from its first row on: links its open row, which is that of the unknown, to
  // the earlier members of the same cliques.
  void start_linking();
  void link(Index unknown, SparseRows& K);

  void add_to(Out values_of_K, Out diagonal) const;

 private:
  struct Clique {
    CongruenceGram gram;
    const Vec* F;
    double sign;
    Indices nodes;                      // in K, of each of the gram's matrices, or -1 until linked
    std::vector<std::uint32_t> places;  // in K, of each entry below the gram's diagonal
  };

  std::vector<Clique> cliques_;
  SparseRows memberships_;  // of each unknown: its cliques, with its place in each as the value
  Indices latest_;          // the place in K that each node was last given
};

}  // namespace psplit
