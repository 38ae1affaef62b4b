#include "linalg/sparse/tree.hpp"

#include <numeric>

#include "kernels/interrupt.hpp"

namespace psplit::sparse_ldl {
namespace {

template <class Visit>
void each_off_diagonal(const SparseRows& lower, const Visit& visit) {
  for (Index i = 0, polled = 0; i < lower.rows(); ++i) {
    const Index begin = lower.start[i], end = lower.start[i + 1] - 1;
    for (Index k = begin; k < end; ++k) visit(i, lower.column[k], static_cast<Offset>(k));
    if (end - polled > kStepsPerPoll) polled = end, poll_interrupt();
  }
}

}  // namespace

Pattern reordered(const SparseRows& lower, Nodes order) {
  const Index n = lower.rows(), edges = lower.start[n] - n;
  Pattern A{std::move(order), Offsets(n + 1), Nodes(edges), Offsets(edges)};
  if (A.order.empty()) {
    for (Index i = 0; i <= n; ++i) A.start[i] = static_cast<Offset>(lower.start[i] - i);
    each_off_diagonal(lower, [&](Index i, Index j, Offset k) {
      A.column[k - i] = static_cast<Node>(j);
      A.source[k - i] = k;
    });
    return A;
  }
  Nodes place(n);
  for (Node k = 0; k < n; ++k) place[A.order[k]] = k;
  each_off_diagonal(lower,
                    [&](Index i, Index j, Offset) { ++A.start[std::max(place[i], place[j])]; });
  // Rows fill from their ends, which leaves each offset at the start of its row.
  std::partial_sum(A.start.begin(), A.start.end(), A.start.begin());
  each_off_diagonal(lower, [&](Index i, Index j, Offset k) {
    const Offset at = --A.start[std::max(place[i], place[j])];
    A.column[at] = std::min(place[i], place[j]);
    A.source[at] = k;
  });
  return A;
}

// Row k of L is the union of the paths from the entries of row k of A up to k.
std::optional<Tree> elimination_tree(const Pattern& A, FillLimits most) {
  const Node n = A.size();
  Tree tree{Nodes(n, kNoNode), Nodes(n)};
  Nodes seen_in(n);
  Index entries = 0, polled = 0;
  double products = 0;
  for (Node k = 0; k < n; ++k) {
    seen_in[k] = k;
    Index row_products = 0;
    for (Offset p = A.start[k], end = A.start[k + 1]; p < end; ++p) {
      for (Node j = A.column[p]; seen_in[j] != k; j = tree.parent[j]) {
        seen_in[j] = k;
        if (tree.parent[j] == kNoNode) tree.parent[j] = k;
        row_products += ++tree.count[j];
        ++entries;
      }
    }
    products += static_cast<double>(row_products);
    if (static_cast<double>(entries) > most.entries || products > most.products) return {};
    if (entries - polled > kStepsPerPoll) polled = entries, poll_interrupt();
  }
  tree.entries = entries;
  return tree;
}

}  // namespace psplit::sparse_ldl
