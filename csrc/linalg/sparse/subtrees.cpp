#include "linalg/sparse/subtrees.hpp"

#include <numeric>

#include "kernels/parallel.hpp"

namespace psplit::sparse_ldl {
namespace {

constexpr Index kLeastSetCost = 1 << 16;  // some 15 microseconds

}  // namespace

Subtrees cut_into_subtrees(std::span<const Node> parent, Vec cost) {
  const Node n = static_cast<Node>(cost.size());
  const double total = std::reduce(cost.begin(), cost.end());
  const Index wanted = shard_count(static_cast<Index>(total), kLeastSetCost);
  const double share = total / static_cast<double>(wanted);
  const auto is_root = [&](Node j) { return parent[j] == kNoNode || parent[j] >= n; };
  for (Node j = 0; j < n; ++j) {
    if (!is_root(j)) cost[parent[j]] += cost[j];
  }
  // Neighbouring subtrees share a set, until it has its share of the cost.
  Subtrees cut;
  Nodes set_of(n, kNoNode);
  double filled = kInf;
  for (Node j = n - 1; j >= 0 && wanted > 1; --j) {
    if (cost[j] > share) continue;
    if (!is_root(j) && (set_of[j] = set_of[parent[j]]) != kNoNode) continue;
    if (filled + cost[j] / 2 > share) cut.sets.emplace_back(), filled = 0;
    set_of[j] = static_cast<Node>(cut.sets.size() - 1), filled += cost[j];
  }
  for (Node j = 0; j < n; ++j) (set_of[j] == kNoNode ? cut.top : cut.sets[set_of[j]]).push_back(j);
  return cut;
}

}  // namespace psplit::sparse_ldl
