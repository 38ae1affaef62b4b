#include "presolve/listing.hpp"

#include <numeric>

#include "kernels/vector.hpp"

namespace psplit::presolving {
namespace {

constexpr double kLeastImageCost = 1e4;
constexpr double kLongRow = 6;  // entries, on average

SparseRows identity_rows(Index size, Index first = 0) {
  SparseRows rows{Indices(size + 1), Indices(size), Vec(size, 1.0)};
  std::iota(rows.start.begin(), rows.start.end(), 0);
  std::iota(rows.column.begin(), rows.column.end(), first);
  return rows;
}

bool is_large_matrix(const LinearMap& G) {
  const auto* sparse = G.as<SparseStorage>();
  const double entries = sparse ? static_cast<double>(sparse->matrix().entries()) : G.cost();
  return (sparse || dense_view(G)) &&
         entries >= greater(kLeastImageCost, kLongRow * static_cast<double>(G.rows()));
}

bool has_tiles(const MapPtr& G) {
  const auto* product = G ? G->as<Composite>() : nullptr;
  return product ? has_tiles(product->outer()) || has_tiles(product->inner()) : G && G->as<Tiled>();
}

SparseRows rows_between(const SparseRows& all, Index first, Index count) {
  SparseRows some;
  for (Index r = first; r < first + count; ++r)
    all.along(r, [&](Index j, double a) { some.add(j, a); }), some.end_row();
  return some;
}

// Sorts each row, and adds up what it has in one column.
SparseRows sorted(SparseRows rows, Index cols) {
  std::vector<std::pair<Index, double>> line;
  for (Index r = 0; r < rows.rows(); ++r) {
    line.clear();
    rows.along(r, [&](Index j, double a) { line.emplace_back(j, a); });
    std::ranges::sort(line);
    if (std::ranges::adjacent_find(line, {}, &std::pair<Index, double>::first) != line.end())
      return canonical(rows, cols);
    for (Index k = rows.start[r]; const auto& [j, a] : line)
      rows.column[k] = j, rows.value[k++] = a;
  }
  return rows;
}

// The rows of G times `inner`, with their entries in any order.
SparseRows flattened(const MapPtr& G, const SparseRows& inner, Index n, Model& model) {
  const auto width = [&] { return length(model.columns); };
  if (const auto* product = G->as<Composite>())
    return flattened(product->outer(), flattened(product->inner(), inner, n, model), n, model);
  if (const auto* tiled = G->as<Tiled>()) {
    std::vector<SparseRows> parts;
    for (const Tiled::Tile& tile : tiled->tiles())
      parts.push_back(
          flattened(tile.map, rows_between(inner, tile.col, tile.map->cols()), n, model));
    SparseRows total;
    for (Index r = 0; r < G->rows(); ++r, total.end_row()) {
      for (Index k = 0; k < length(parts); ++k) {
        if (const Index own = r - tiled->tiles()[k].row; own >= 0 && own < parts[k].rows())
          parts[k].along(own, [&](Index j, double a) { total.add(j, a); });
      }
    }
    return total;
  }
  const bool only_picks = inner.value == Vec(inner.rows(), 1.0) &&
                          inner.start == identity_rows(inner.rows()).start &&
                          std::ranges::all_of(inner.column, [=](Index j) { return j < n; });
  if (only_picks && !is_large_matrix(*G)) {
    SparseRows rows = entries_of(*G);
    for (Index& j : rows.column) j = inner.column[j];
    return rows;
  }
  if (!only_picks) return product_of(entries_of(*G), inner, width());
  for (const Image& image : model.images) {
    if (image.picked == inner.column && same_map(image.matrix, G))
      return identity_rows(G->rows(), image.first);
  }
  model.images.push_back({G, inner.column, width()});
  model.columns.resize(width() + G->rows(), {.is_locked = true});
  for (const Index j : inner.column) model.columns[j].is_locked = true;
  return identity_rows(G->rows(), model.images.back().first);
}

}  // namespace

bool has_zero(const Dense& M) {
  return M.visit([&](const auto* data) {
    for (Index i = 0; i < M.rows; ++i, data += M.stride) {
      if (std::find(data, data + M.cols, 0) != data + M.cols) return true;
    }
    return false;
  });
}

bool has_short_rows(const MapPtr& G) {
  return !G || selection_of(G) ||
         (G->as<SparseStorage>() && G->as<SparseStorage>()->matrix().entries() <= G->rows());
}

bool is_worth_listing(const MapPtr& G, bool is_tile) {
  if (has_short_rows(G) || G->as<SparseStorage>()) return true;
  if (const auto* product = G->as<Composite>())
    return (has_short_rows(product->inner()) && is_worth_listing(product->outer(), is_tile)) ||
           (has_short_rows(product->outer()) && is_worth_listing(product->inner(), is_tile));
  if (const auto* tiled = G->as<Tiled>())
    return std::ranges::all_of(
        tiled->tiles(), [](const Tiled::Tile& tile) { return is_worth_listing(tile.map, true); });
  const auto* view = dense_view(*G);
  return view && (is_tile || G->cost() <= kSmallMatrix || has_zero(view->matrix));
}

SparseRows list_rows(const MapPtr& G, Index n, Model& model) {
  if (!has_tiles(G)) return G ? entries_of(*G) : identity_rows(n);
  SparseRows rows = flattened(G, identity_rows(n), n, model);
  return sorted(std::move(rows), length(model.columns));
}

void mark_support(const MapPtr& G, std::vector<char>& marks) {
  if (G && G->as<Composite>()) return mark_support(G->as<Composite>()->inner(), marks);
  if (const Indices* picked = selection_of(G)) {
    for (const Index j : *picked) marks[j] = true;
  } else if (G && G->as<SparseStorage>()) {
    Vec noise(G->rows()), seen(G->cols());
    fill_noise(noise), G->adjoint(noise, seen);
    for (Index j = 0; j < length(seen); ++j) marks[j] |= seen[j] != 0;
  } else {
    std::ranges::fill(marks, true);
  }
}

MapPtr selection_map(Indices picked, Index n) {
  return Maps::make("selection", Arguments({std::move(picked), static_cast<double>(n)}));
}

}  // namespace psplit::presolving
