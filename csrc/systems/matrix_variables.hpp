// Finds the congruences whose matrix is itself the variable, and writes a move as d = Q V + N t.
// V holds the lower triangles of their symmetric parts, and t is all that those leave free.
#pragma once

#include "kernels/parallel.hpp"
#include "systems/factorisation.hpp"

namespace psplit {

struct MatrixVariables {
  struct Matrix {
    Index block, first, entries;  // its place in V
  };
  std::vector<Matrix> matrices;
  Index entries_of_V = 0, entries_of_t = 0;
  SparseRows Q, N;

  // G Q and G N for the other blocks in turn, and then for the ties. A tie is a row that must be
  // zero: it holds an entry of V that has no column of its own to what t makes of it.
  Indices others;
  std::vector<SparseRows> in_V, in_t;
  Indices tied;  // the entries of V
};

// Calls body(row, matrix, range) for the entries that each row has in each matrix.
void for_each_part_of_rows(const MatrixVariables&, const SparseRows& in_V,
                           const std::function<void(Index, Index, Range)>& body);

// Only those for which the rows on the matrix are fewer than its columns. The assembly must keep
// all the columns.
MatrixVariables find_matrix_variables(SystemBlocks, Index n, Assembly&);

}  // namespace psplit
