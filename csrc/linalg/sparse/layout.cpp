#include "linalg/sparse/layout.hpp"

#include "kernels/interrupt.hpp"

namespace psplit::sparse_ldl {
namespace {

bool reserve_places(Layout& L, const Tree& tree, double most_values) {
  Index entries = 0, rows = 0;
  L.column_start.resize(L.shorts + 1);
  for (Node j = 0; j < L.shorts; ++j) {
    L.column_start[j + 1] = static_cast<Offset>(entries += tree.count[j]);
  }
  L.values = L.n + entries;
  for (Panel& panel : L.panels) {
    panel.rows = static_cast<Offset>(rows);
    panel.values = static_cast<Offset>(L.values);
    rows += panel.stride;
    L.values += Index{panel.stride} * panel.width;
  }
  if (static_cast<double>(L.values) > most_values) return false;
  L.row.resize(entries);
  L.column.resize(entries);
  L.by_row.resize(entries);
  L.row_start.resize(L.n + 1);
  L.panel_rows.resize(rows);
  for (Node s = 0; s < length(L.panels); ++s) {
    Panel& panel = L.panels[s];
    L.panel_index.insert(L.panel_index.end(), panel.width, s);
    for (Node j = panel.first; j < panel.end(); ++j) L.panel_rows[panel.rows + panel.height++] = j;
  }
  return true;
}

// Adds row k to the panel of column j and to its ancestors, up to the panel of k.
void add_panel_row(Layout& L, const Tree& tree, Node j, Node k) {
  for (;;) {
    Panel& panel = L.panels[L.panel_of(j)];
    Node* end = L.panel_rows.data() + panel.rows + panel.height;
    if (end[-1] >= k) return;
    *end = k;
    ++panel.height;
    j = tree.parent[panel.end() - 1];
  }
}

// While k is the latest row added.
Offset slot_in_panel(const Layout& L, Node j, Node k) {
  const Panel& panel = L.panels[L.panel_of(j)];
  const Node row = k < panel.end() ? k - panel.first : panel.height - 1;
  return panel.values + static_cast<Offset>(Index{j - panel.first} * panel.stride + row);
}

// Walks the paths that elimination_tree() counted, with each panel as one step.
void list_entries(Layout& L, const Pattern& A, Tree& tree) {
  Offsets next(L.column_start);
  Nodes& seen_in = tree.count;  // the counts have served
  Offset listed = 0;
  Index steps = 0;
  for (Node k = 0; k < L.n; ++k) {
    seen_in[k] = k;
    for (Offset p = A.start[k], end = A.start[k + 1]; p < end; ++p) {
      const Node from = A.column[p];
      Node j = from;
      for (; j < L.shorts && seen_in[j] != k; j = tree.parent[j]) {
        seen_in[j] = k;
        const Offset at = L.by_row[listed++] = next[j]++;
        L.row[at] = k;
        L.column[at] = j;
      }
      if (j >= L.shorts) add_panel_row(L, tree, j, k);
      L.slot[A.source[p]] = from < L.shorts ? L.n + next[from] - 1 : slot_in_panel(L, from, k);
    }
    L.row_start[k + 1] = listed;
    steps += listed - L.row_start[k] + A.start[k + 1] - A.start[k];
    if (steps > kStepsPerPoll) steps = 0, poll_interrupt();
  }
}

}  // namespace

std::optional<Layout> lay_out(const SparseRows& lower, Elimination elimination,
                              double most_values) {
  auto& [A, tree] = elimination;
  Layout L;
  L.panels = form_panels(lower, elimination);
  L.n = A.size();
  L.shorts = L.panels.empty() ? L.n : L.panels.front().first;
  if (!reserve_places(L, tree, most_values)) return {};
  L.order = std::move(A.order);
  L.slot.resize(lower.start.back());
  for (Node k = 0; k < L.n; ++k)
    L.slot[lower.start[(L.order.empty() ? k : L.order[k]) + 1] - 1] = k;
  list_entries(L, A, tree);
  return L;
}

}  // namespace psplit::sparse_ldl
