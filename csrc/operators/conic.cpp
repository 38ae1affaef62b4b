#include "operators/conic.hpp"

namespace psplit {

Indices ConicPart::cone_starts(Index rows) const {
  Indices starts = start;
  for (Index j = 0; start.empty() && j <= rows; j += 3) starts.push_back(j);
  return starts;
}

MapPtr first_differences(Index n) {
  SparseRows D;
  for (Index j = 0; j + 1 < n; ++j) {
    D.add(j, -1);
    D.add(j + 1, 1);
    D.end_row();
  }
  return sparse_map(std::move(D), n);
}

MapPtr single_row(const Param& entries, Index n) {
  SparseRows row;
  for (Index j = 0; j < n; ++j) {
    if (entries[j] != 0) row.add(j, entries[j]);
  }
  row.end_row();
  return sparse_map(std::move(row), n);
}

}  // namespace psplit
