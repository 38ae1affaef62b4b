// The short columns. Their loops run a few times each, so vectors would only add to the overhead.
#include <atomic>

#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "linalg/sparse/numeric.hpp"

namespace psplit::sparse_ldl {
namespace {

// An entry of a short column starts about ten multiply-adds.
constexpr Offset kEntriesPerPoll = kStepsPerPoll / 8;

// Left-looking: column k is spread over `work`, and takes its update from each entry in row k.
Index factor_columns(const Layout& L, const Nodes& columns, double* values, double* inverse) {
  const Scratch memory(L.n);
  double *work = memory.data(), *D = values, *entry = values + L.n;
  const Offset *start = L.column_start.data(), *by_row = L.by_row.data();
  const Node *row = L.row.data(), *column = L.column.data();
  Index replaced = 0;
  Offset polled = 0;
  for (const Node k : columns) {
    const Index begin = start[k], end = start[k + 1];
    for (Index q = begin; q < end; ++q) work[row[q]] = entry[q];
    double change = 0, summed = 0;
    for (Index r = L.row_start[k], last = L.row_start[k + 1]; r < last; ++r) {
      const Index p = by_row[r], j = column[p];
      const double scaled = entry[p] * D[j], term = scaled * entry[p];
      change -= term;
      summed += std::abs(term);
      for (Index q = p + 1, stop = start[j + 1]; q < stop; ++q) work[row[q]] -= scaled * entry[q];
    }
    D[k] = safe_pivot(D[k], change, summed, replaced);
    const double scale = inverse[k] = 1 / D[k];
    for (Index q = begin; q < end; ++q) entry[q] = work[row[q]] * scale;
    if (L.row_start[k] - polled > kEntriesPerPoll) polled = L.row_start[k], poll_interrupt();
  }
  return replaced;
}

}  // namespace

Index factor_shorts(const Layout& L, const Subtrees& cut, double* values, double* inverse) {
  std::atomic<Index> replaced = 0;
  const auto factor_set = [&](Index s) {
    replaced += factor_columns(L, cut.sets[s], values, inverse);
  };
  run_tasks(length(cut.sets), factor_set, Schedule::dynamic);
  return replaced + factor_columns(L, cut.top, values, inverse);
}

// One flat loop, since the end of each column would be a branch that is hard to predict.
void forward_shorts(const Layout& L, const double* values, double* x) {
  const double* entry = values + L.n;
  const Node *row = L.row.data(), *column = L.column.data();
  for (Index p = 0, end = length(L.row); p < end; ++p) x[row[p]] -= entry[p] * x[column[p]];
}

// The nearest row comes last, since it is the one that may still be on its way.
void backward_shorts(const Layout& L, const double* values, const double* inverse, double* x) {
  const double* entry = values + L.n;
  const Node* row = L.row.data();
  for (Index j = L.shorts - 1, p = length(L.row) - 1; j >= 0; --j) {
    double rest = x[j] * inverse[j];
    for (const Index begin = L.column_start[j]; p >= begin; --p) rest -= entry[p] * x[row[p]];
    x[j] = rest;
  }
}

}  // namespace psplit::sparse_ldl
