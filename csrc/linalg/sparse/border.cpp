#include "linalg/sparse/border.hpp"

#include <algorithm>
#include <numeric>

#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"

namespace psplit::sparse_ldl {
namespace {

// A dense row meets at least this share of the nodes, and this many.
constexpr double kDenseRowShare = 1.0 / 16, kLeastDenseRow = 32;

// Fewer dense rows are as fast in the short columns.
constexpr Index kLeastBorder = 6;

// The share of the block that the matrix must fill. BLAS does a multiply-add some fifty times
// faster than a scattered update, and the work on zeros grows as the square.
constexpr double kLeastBorderFill = 0.125;

// Entries per column of the rest, beyond which it would need panels of its own.
constexpr double kMostBesideBorder = 12;

// The dense rows end where the sorted degrees fall most steeply.
std::vector<char> find_dense_rows(const SparseRows& lower) {
  const Index n = lower.rows();
  const Offsets degree = degrees_of(lower);
  const double least = greater(kLeastDenseRow, kDenseRowShare * static_cast<double>(n));
  Offsets high;
  Offset next = 1;
  for (Index i = 0; i < n; ++i) {
    degree[i] >= least ? high.push_back(degree[i]) : void(next = std::max(next, degree[i]));
  }
  std::ranges::sort(high, std::greater{});
  high.push_back(next);
  double steepest = 1;
  Offset cut = 0;
  for (Index k = kLeastBorder; k < length(high) && 2 * k <= n; ++k) {
    const double fall = static_cast<double>(high[k - 1]) / high[k];
    if (fall > steepest) steepest = fall, cut = high[k - 1];
  }
  std::vector<char> dense(cut > 0 ? n : 0);
  for (Index i = 0; i < length(dense); ++i) dense[i] = degree[i] >= cut;
  return dense;
}

// The matrix without its dense rows.
struct Remainder {
  Remainder(const SparseRows& whole, const std::vector<char>& dense) : meets_border(dense.size()) {
    const Node n = static_cast<Node>(whole.rows());
    Index edges = 0;
    for (Node i = 0; i < n; ++i) {
      for (Index p = whole.start[i]; p < whole.start[i + 1] - 1; ++p) {
        const Index j = whole.column[p];
        if (dense[i] != dense[j]) meets_border[dense[i] ? j : i] = true, ++border_entries;
        edges += !dense[i] && !dense[j];
      }
    }
    // Eliminated first, the nodes that meet no dense row stay out of the block.
    Nodes place(n);
    for (const bool meets : {false, true}) {
      for (Node i = 0; i < n; ++i) {
        if (dense[i] || meets_border[i] != meets) continue;
        place[i] = static_cast<Node>(nodes.size());
        nodes.push_back(i);
      }
    }
    sparse = static_cast<double>(edges) <= kMostBesideBorder * static_cast<double>(nodes.size());
    if (sparse) gather_rows(whole, dense, place);
  }

  void gather_rows(const SparseRows& whole, const std::vector<char>& dense, const Nodes& place) {
    // A row's diagonal entry is visited last, since an entry may move to the row of its column.
    const auto each_entry = [&](const auto& visit) {
      for (const Node i : nodes) {
        for (Index p = whole.start[i]; p < whole.start[i + 1] - 1; ++p) {
          const Index j = whole.column[p];
          if (!dense[j]) visit(std::max(place[i], place[j]), std::min(place[i], place[j]), p);
        }
      }
      for (const Node i : nodes) visit(place[i], place[i], whole.start[i + 1] - 1);
    };
    lower.start = Indices(nodes.size() + 1);
    each_entry([&](Node i, Node, Index) { ++lower.start[i + 1]; });
    std::partial_sum(lower.start.begin(), lower.start.end(), lower.start.begin());
    lower.column.resize(lower.start.back());
    source.resize(lower.start.back());
    Indices next = lower.start;
    each_entry([&](Node i, Node j, Index p) { lower.column[next[i]] = j, source[next[i]++] = p; });
  }

  std::vector<char> meets_border;
  Index border_entries = 0;
  Nodes nodes;  // in the whole, of each row
  bool sparse;
  SparseRows lower;
  Indices source;  // in the whole, of each entry
};

// In the order given if that fills little, since it keeps the block small.
std::optional<Layout> lay_out_remainder(const SparseRows& lower, double most_values) {
  Pattern given = reordered(lower, {});
  auto tree = elimination_tree(given, {2 * static_cast<double>(lower.start.back()), kInf});
  auto elimination =
      tree ? Elimination{std::move(given), std::move(*tree)}
           : choose_order(lower, {kMostBesideBorder * static_cast<double>(lower.rows()), kInf},
                          kInf);
  if (!elimination) return {};
  auto layout = lay_out(lower, std::move(*elimination), most_values);
  if (layout && !layout->panels.empty()) return {};
  return layout;
}

// The columns that meet a dense row, and those that they fill. Returns the place of each in the
// block, or kNoNode.
Nodes list_border_columns(Layout& L, const std::vector<char>& meets_border) {
  Nodes place(L.shorts, kNoNode);
  std::vector<char> filled(L.shorts);
  for (Node j = 0; j < L.shorts; ++j) {
    if (!filled[j] && !meets_border[L.order[j]]) continue;
    place[j] = static_cast<Node>(L.border.columns.size());
    L.border.columns.push_back(j);
    for (Offset p = L.column_start[j]; p < L.column_start[j + 1]; ++p) filled[L.row[p]] = true;
  }
  for (const Node j : L.border.columns) {
    for (Offset p = L.column_start[j]; p < L.column_start[j + 1]; ++p) {
      L.border.links.push_back({place[j], place[L.row[p]], p});
    }
  }
  return place;
}

// The corner is one square, so that BLAS can update it whole, and its panels are views of it.
void add_corner_panels(Layout& L) {
  const Node k = L.n - L.shorts;
  L.panel_rows.resize(k);
  std::iota(L.panel_rows.begin(), L.panel_rows.end(), L.shorts);
  for (Node at = 0; at < k; at += blas::kPanel) {
    const Node width = std::min<Node>(blas::kPanel, k - at);
    L.panel_index.insert(L.panel_index.end(), width, static_cast<Node>(L.panels.size()));
    L.panels.push_back({L.shorts + at, width, k, k - at, static_cast<Offset>(at),
                        static_cast<Offset>(L.values + Index{at} * (k + 1))});
  }
  L.values += Index{k} * k;
}

void assign_border_slots(Layout& L, const SparseRows& lower, const Remainder& rest,
                         const Nodes& in_block) {
  const Index k = L.n - L.shorts;
  Offsets slot(lower.start.back());
  for (Index p = 0; p < length(L.slot); ++p) {  // D has grown by the dense rows
    slot[rest.source[p]] = static_cast<Offset>(L.slot[p] + (L.slot[p] < Offset(L.shorts) ? 0 : k));
  }
  Nodes place(L.n);
  for (Node j = 0; j < L.n; ++j) place[L.order[j]] = j;
  for (Node i = 0; i < L.n; ++i) {
    for (Index p = lower.start[i]; p < lower.start[i + 1]; ++p) {
      const auto [column, row] = std::minmax(place[i], place[lower.column[p]]);
      if (row < L.shorts) continue;
      slot[p] = static_cast<Offset>(
          row == column ? row
          : column < L.shorts
              ? L.border.values + (row - L.shorts) * L.border.stride + in_block[column]
              : L.panels[0].values + (column - L.shorts) * k + row - L.shorts);
    }
  }
  L.slot = std::move(slot);
}

}  // namespace

std::optional<Layout> lay_out_with_border(const SparseRows& lower, double most_values) {
  if (static_cast<double>(lower.start.back()) > most_values) return {};
  const auto dense = find_dense_rows(lower);
  if (dense.empty()) return {};
  const Remainder rest(lower, dense);
  poll_interrupt();
  auto layout = rest.sparse ? lay_out_remainder(rest.lower, most_values) : std::nullopt;
  if (!layout) return {};

  Layout& L = *layout;
  for (Node& node : L.order) node = rest.nodes[node];
  if (L.order.empty()) L.order = rest.nodes;
  L.n = static_cast<Node>(lower.rows());
  for (Node i = 0; i < L.n; ++i) {
    if (dense[i]) L.order.push_back(i);
  }
  L.row_start.resize(L.n + 1, Offset{L.row_start.back()});

  const Nodes in_block = list_border_columns(L, rest.meets_border);
  const Index k = L.n - L.shorts, m = length(L.border.columns);
  L.border.stride = m | 8;  // rows at a distance of a power of two would share one set of the cache
  L.border.values = L.values + k;
  L.values = L.border.values + k * L.border.stride;
  if (m == 0 || static_cast<double>(L.values + k * k) > most_values ||
      static_cast<double>(rest.border_entries) < kLeastBorderFill * static_cast<double>(k * m)) {
    return {};
  }
  add_corner_panels(L);
  assign_border_slots(L, lower, rest, in_block);
  return layout;
}

}  // namespace psplit::sparse_ldl
