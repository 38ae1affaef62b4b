#include "linalg/sparse/supernodes.hpp"

#include <algorithm>
#include <utility>

#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"

namespace psplit::sparse_ldl {
namespace {

// From this many entries, a column is eliminated faster in a panel than alone.
constexpr Node kLongColumn = 24;

// Short columns that depend on a long one must join the panels too, and are slower there. Below
// this root mean square of the counts, they would lose more than the long ones gain.
constexpr double kLeastPanelCount = 12;

// The share of a panel that may be explicit zeros. A narrow one gains most from growing.
constexpr double zeros_allowed(Node width) {
  return width <= 4 ? 0.5 : width <= 16 ? 0.3 : width <= 48 ? 0.12 : 0.05;
}

// The long columns and their ancestors, ascending; or none, if panels would not pay.
Nodes panel_columns(const Tree& tree) {
  Nodes chosen;
  std::vector<char> needed(tree.parent.size());
  double squares = 0;
  for (Node j = 0; j < length(needed); ++j) {
    if (!needed[j] && tree.count[j] < kLongColumn) continue;
    if (tree.parent[j] != kNoNode) needed[tree.parent[j]] = true;
    squares += square(tree.count[j]);
    chosen.push_back(j);
  }
  if (squares < square(kLeastPanelCount) * static_cast<double>(chosen.size())) chosen.clear();
  return chosen;
}

// The other columns as they were, then `chosen` in postorder. The longest child comes last, next to
// the parent that it most resembles.
Nodes postorder_at_end(const Tree& tree, Nodes chosen) {
  const Node n = static_cast<Node>(tree.parent.size());
  Nodes order(n), last_child(n, kNoNode), sibling(n), stack;
  std::vector<char> is_chosen(n);
  std::ranges::sort(chosen, {}, [&](Node j) { return std::pair(-tree.count[j], j); });
  for (const Node j : chosen) {
    is_chosen[j] = true;
    if (tree.parent[j] == kNoNode) {
      stack.push_back(j);
    } else {
      sibling[j] = std::exchange(last_child[tree.parent[j]], j);
    }
  }
  for (Node j = 0, at = 0; j < n; ++j) {
    if (!is_chosen[j]) order[at++] = j;
  }
  for (Node at = n; !stack.empty();) {
    const Node j = order[--at] = stack.back();
    stack.pop_back();
    for (Node child = last_child[j]; child != kNoNode; child = sibling[child]) {
      stack.push_back(child);
    }
  }
  return order;
}

void renumber(const SparseRows& lower, Nodes order, Elimination& elimination) {
  auto& [pattern, tree] = elimination;
  const Node n = pattern.size();
  Nodes place(n);
  for (Node k = 0; k < n; ++k) place[order[k]] = k;
  Tree moved{Nodes(n), Nodes(n), tree.entries};
  for (Node k = 0; k < n; ++k) {
    const Node j = order[k];
    moved.parent[k] = tree.parent[j] == kNoNode ? kNoNode : place[tree.parent[j]];
    moved.count[k] = tree.count[j];
    if (!pattern.order.empty()) order[k] = pattern.order[j];
  }
  tree = std::move(moved);
  pattern = reordered(lower, std::move(order));
}

// A panel takes in the parent of its last column, or a sibling of that column: the variables under
// a block of dense constraints are siblings. Either way one column's count bounds the rows below.
Panel grow_panel(const Tree& tree, Node first) {
  Panel panel{first, 1, tree.count[first] + 1};
  double entries = panel.stride;
  for (Node j = first + 1; j < length(tree.parent) && panel.width < blas::kPanel; ++j) {
    const Node top = tree.parent[j - 1], width = panel.width + 1;
    if (top == kNoNode || (top != j && top != tree.parent[j])) break;
    const Node stride = width + tree.count[top] + (top != j);
    entries += tree.count[j] + 1;
    const double held = width * (stride - (width - 1) / 2.0);
    const bool adds_zeros = top != j || stride > panel.stride;
    if (adds_zeros && held - entries > zeros_allowed(width) * held) break;
    panel = {first, width, stride};
  }
  return panel;
}

}  // namespace

std::vector<Panel> form_panels(const SparseRows& lower, Elimination& elimination) {
  Nodes chosen = panel_columns(elimination.tree);
  if (chosen.empty()) return {};
  const Node n = elimination.pattern.size(), first = n - static_cast<Node>(chosen.size());
  renumber(lower, postorder_at_end(elimination.tree, std::move(chosen)), elimination);
  poll_interrupt();
  std::vector<Panel> panels;
  for (Node j = first; j < n; j = panels.back().end()) {
    panels.push_back(grow_panel(elimination.tree, j));
  }
  return panels;
}

}  // namespace psplit::sparse_ldl
