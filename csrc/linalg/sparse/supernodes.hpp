// Groups the long columns of a factor, and all that depend on them, into dense panels.
#pragma once

#include "linalg/sparse/order.hpp"

namespace psplit::sparse_ldl {

// Consecutive columns of L that share one list of rows, which starts with the columns themselves.
struct Panel {
  Node first, width;
  Node stride;        // between columns: the room kept for rows
  Node height = 0;    // the rows in use
  Offset rows = 0;    // where their list starts
  Offset values = 0;  // where the column-major block starts

  Node end() const { return first + width; }
};

// Moves the columns of the panels to the end of the order, which changes no fill.
std::vector<Panel> form_panels(const SparseRows& lower, Elimination& elimination);

}  // namespace psplit::sparse_ldl
