#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

SparseRows kept_entries(const LinearMap& G, const Columns& columns) {
  if (columns.all()) return entries_of(G);
  if (const MapPtr narrow = columns_of(G, columns.kept)) return entries_of(*narrow);
  const SparseRows all = entries_of(G);
  SparseRows kept;
  for (Index r = 0; r < all.rows(); ++r) {
    all.along(r, [&](Index j, double entry) {
      if (columns.slot(j) >= 0) kept.add(columns.slot(j), entry);
    });
    kept.end_row();
  }
  return kept;
}

// G' P G in the kept rows and columns.
SparseRows sandwich(const SystemBlock& block, const Columns& columns) {
  const SparseRows G = kept_entries(*block.map, columns);
  const SparseRows curved = product_of(entries_of(*block.matrix), G, columns.count);
  return product_of(transposed(G, columns.count), curved, columns.count);
}

// Appends the lower part of row k of G' W G, found by products.
void probe_row(const SystemBlock& block, const Columns& columns, Index k, SparseRows& lower) {
  const Scratch unit(columns.n), along(block.rows), curved(block.rows), row(columns.n);
  fill(unit, 0);
  unit[columns[k]] = 1;
  block.apply(image(block.map, unit, along), curved);
  adjoint_map(block.map, curved, row);
  for (Index l = 0; l <= k; ++l) {
    if (row[columns[l]] != 0) lower.add(l, row[columns[l]]);
  }
  poll_interrupt();
}

}  // namespace

const SparseRows& Assembly::of(Index i) {
  if (!rows_[i]) rows_[i] = blocks_[i].map ? kept_entries(*blocks_[i].map, columns_) : SparseRows{};
  return *rows_[i];
}

SparseRows Assembly::constant_part(bool skip_dense) const {
  std::vector<std::pair<const SystemBlock*, SparseRows>> parts;
  for (const SystemBlock& block : blocks_) {
    if (!block.matrix || (skip_dense && has_dense_matrix(block))) continue;
    parts.emplace_back(&block, has_thin_map(block) ? sandwich(block, columns_)
                               : block.map         ? SparseRows{}
                                                   : kept_entries(*block.matrix, columns_));
  }
  SparseRows lower;
  for (Index k = 0; k < columns_.count; ++k) {
    for (const auto& [block, own] : parts) {
      if (block->map && own.rows() == 0) {
        probe_row(*block, columns_, k, lower);
        continue;
      }
      own.along(block->map ? k : columns_[k], [&, factor = block->factor](Index l, double entry) {
        if (l <= k) lower.add(l, factor * entry);
      });
    }
    lower.end_row();
  }
  return parts.size() > 1 ? canonical(lower, columns_.count) : lower;
}

}  // namespace psplit
