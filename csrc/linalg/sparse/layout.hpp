// Where each number of a factor lives. One array holds D, then the short columns of L, which come
// first in the order, then the border if there is one, then the panels.
#pragma once

#include "linalg/sparse/supernodes.hpp"

namespace psplit::sparse_ldl {

// Dense rows under the short columns, which then list only their other rows. The panels are the
// corner where the dense rows meet.
struct Border {
  // An entry of a short column that joins two columns of the block.
  struct Link {
    Node from, to;
    Offset entry;
  };

  Nodes columns;  // those that have entries here, ascending
  std::vector<Link> links;
  Index values = 0, stride = 0;  // where the block starts, and the distance between its rows
};

struct Layout {
  Node n = 0, shorts = 0;  // all columns, and the short ones
  Index values = 0;        // the length of the array
  Nodes order;             // as in Pattern
  Offsets slot;            // in the array, of each entry of the matrix

  // The entries of the short columns, by columns with ascending rows, and listed again by rows.
  Offsets column_start;
  Nodes row, column;
  Offsets row_start, by_row;

  Border border;

  std::vector<Panel> panels;
  Nodes panel_rows;
  Nodes panel_index;  // of each column after the short ones

  const Node* rows_of(const Panel& panel) const { return panel_rows.data() + panel.rows; }
  Node panel_of(Node j) const { return panel_index[j - shorts]; }
};

// Nothing if the array would be longer than `most_values`, which must fit an Offset.
std::optional<Layout> lay_out(const SparseRows& lower, Elimination elimination, double most_values);

}  // namespace psplit::sparse_ldl
