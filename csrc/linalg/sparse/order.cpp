#include "linalg/sparse/order.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <utility>

#include "kernels/interrupt.hpp"
#include "kernels/memo.hpp"
#include "linalg/sparse/amd.hpp"

namespace psplit::sparse_ldl {
namespace {

// Fill per entry of the matrix that no other order could repay the search for.
constexpr double kNegligibleFill = 0.125;

// A band of constraints fills about this much in any order, per entry and per node. Minimum degree
// takes as long as about ten such factorisations, so it is tried only beyond one of these.
constexpr double kBandFillPerEntry = 0.75, kBandFillPerNode = 2;

// Minimum degree spends the square of a node's degree on it. A hub is set aside instead: a node
// with more neighbours than this, and than this multiple of the mean.
constexpr double kHubDegree = 500, kHubOverMean = 20;
constexpr double kHubOverRoot = 10;  // or than this multiple of sqrt(n), which is AMD's own rule

// A long search must cost no more than about three of the dearest factors allowed. Both are in
// squared degrees, and the second for each product of such a factor. With fewer uses of the factor
// than the third, every allowance shrinks in proportion.
constexpr double kShortSearch = 1e8, kSearchFactors = 0.1, kFullUses = 3;

// Of an entry of a front, in squared degrees: usually, and where a breadth-first search has this
// share of the nodes in its queue at once, so that no part of the graph stays in the cache.
constexpr double kFrontCost = 14, kTangledFrontCost = 1400, kTangledShare = 0.2;
constexpr double kShortFronts = 6e6;  // that any search may take
constexpr double kSearchCost = 300;   // for each edge, at the least

// A long search is first tried on a sample of the nodes that has this many squared degrees, if that
// is at most this share of them. Chance may make it this many times too full.
constexpr double kSampledSearch = 1e6, kLargestSampleOfNodes = 0.45;
constexpr double kSampleMargin = 2;

double cost_of_minimum_degree(const Offsets& degree, const std::vector<char>& hub) {
  double total = 0;
  for (Index i = 0; i < length(hub); ++i) total += hub[i] ? 0 : square(degree[i]);
  return total;
}

std::vector<char> find_hubs(const Offsets& degree, double edges) {
  const double n = static_cast<double>(degree.size() - 1);
  const double most =
      lesser(kHubOverRoot * std::sqrt(n), greater(kHubDegree, kHubOverMean * 2 * edges / n));
  std::vector<char> hub(degree.size() - 1);
  for (Index i = 0; i < length(hub); ++i) hub[i] = degree[i] > most;
  return hub;
}

// The farthest nodes first and the hubs last: a tree gets no fill, and a shuffled band is a band.
Nodes breadth_first_order(const SparseRows& lower, Offsets degree, std::vector<char> placed,
                          Node& widest) {
  const Node n = static_cast<Node>(lower.rows());
  Offsets& start = degree;
  std::partial_sum(start.begin(), start.end(), start.begin());
  Nodes neighbour(start[n]);
  for (Node i = 0; i < n; ++i) {
    for (Index k = lower.start[i]; k < lower.start[i + 1] - 1; ++k) {
      neighbour[--start[i]] = static_cast<Node>(lower.column[k]);
      neighbour[--start[lower.column[k]]] = i;
    }
  }
  poll_interrupt();
  Nodes order(n);
  Node front = n;
  for (Node i = 0; i < n; ++i) {
    if (placed[i]) order[--front] = i;
  }
  for (Node root = 0; root < n; ++root) {
    if (placed[root]) continue;
    placed[root] = true;
    order[--front] = root;
    for (Node at = front; at >= front; --at) {
      widest = std::max(widest, at - front);
      for (Offset p = start[order[at]], end = start[order[at] + 1]; p < end; ++p) {
        if (!std::exchange(placed[neighbour[p]], true)) order[--front] = neighbour[p];
      }
    }
  }
  return order;
}

std::optional<Elimination> try_order(const SparseRows& lower, Nodes order, FillLimits most) {
  poll_interrupt();
  Pattern pattern = reordered(lower, std::move(order));
  auto tree = elimination_tree(pattern, most);
  if (!tree) return {};
  return Elimination{std::move(pattern), std::move(*tree)};
}

// In a sample of a share p of the nodes, an entry of the factor survives with a chance of p^2 at
// most, and a product with p^3. So a small search can show that the whole would be in vain.
bool is_sample_too_full(const SparseRows& lower, const std::vector<char>& hub, double share,
                        FillLimits most) {
  std::minstd_rand random;
  Indices renamed(lower.rows(), -1);
  SparseRows sample;
  for (Index i = 0; i < lower.rows(); ++i) {
    if (hub[i] || static_cast<double>(random()) > share * random.max()) continue;
    renamed[i] = sample.rows();
    for (Index k = lower.start[i]; k < lower.start[i + 1]; ++k) {
      if (const Index j = renamed[lower.column[k]]; j >= 0) sample.add(j, 1);
    }
    sample.end_row();
  }
  const double entries = kSampleMargin * square(share) * most.entries;
  const double products = kSampleMargin * share * square(share) * most.products + entries;
  Nodes order = minimum_degree_order(sample, std::vector<char>(sample.rows()), kInf).nodes;
  return !try_order(sample, std::move(order), {entries, products});
}

}  // namespace

Offsets degrees_of(const SparseRows& lower) {
  Offsets degree(lower.rows() + 1);
  for (Index i = 0; i < lower.rows(); ++i) {
    const Index begin = lower.start[i], end = lower.start[i + 1] - 1;
    degree[i] += static_cast<Offset>(end - begin);
    for (Index k = begin; k < end; ++k) ++degree[lower.column[k]];
  }
  return degree;
}

std::optional<Elimination> choose_order(const SparseRows& lower, FillLimits most, double uses) {
  const double n = static_cast<double>(lower.rows());
  const double edges = static_cast<double>(lower.start.back()) - n;
  if (edges > most.entries) return {};
  const double negligible = kNegligibleFill * edges;
  const double band = lesser(kBandFillPerEntry * edges, kBandFillPerNode * n + negligible);
  FillLimits cheap{lesser(most.entries, edges + band), most.products};

  auto natural = try_order(lower, {}, cheap);
  if (natural) {
    // With fewer edges than nodes it may be a forest, which need have no fill at all.
    const double entries = static_cast<double>(natural->tree.entries);
    if (edges >= n || entries <= edges + negligible) return natural;
    cheap.entries = entries;
  }
  Offsets degree = degrees_of(lower);
  const auto hub = find_hubs(degree, edges);
  const double search = cost_of_minimum_degree(degree, hub);
  if (const double share = std::cbrt(kSampledSearch / search);
      !natural && share <= kLargestSampleOfNodes && is_sample_too_full(lower, hub, share, most))
    return {};
  Node widest = 0;
  auto layered =
      try_order(lower, breadth_first_order(lower, std::move(degree), hub, widest), cheap);
  if (layered) return layered;
  const double worth = kSearchFactors * most.products, patience = lesser(uses / kFullUses, 1);
  if (natural || search > patience * greater(kShortSearch, worth)) return natural;
  const double front_cost = widest > kTangledShare * n ? kTangledFrontCost : kFrontCost;
  const double fronts =
      lesser(most.entries + 1, patience * greater(kShortFronts, worth / front_cost));
  const auto order = Memo::recall(
      "order", kSearchCost * edges,
      [&](MemoKey& key) { key.add(lower.start), key.add(lower.column); },
      [&] { return minimum_degree_order(lower, hub, fronts); },
      [&](const SearchedOrder& known) { return !known.nodes.empty() || known.fronts > fronts; });
  return order->fronts > fronts ? std::nullopt : try_order(lower, order->nodes, most);
}

}  // namespace psplit::sparse_ldl
