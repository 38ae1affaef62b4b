#include "systems/matrix_variables.hpp"

#include <numeric>

#include "linalg/dense/square.hpp"
#include "systems/congruence_gram.hpp"

namespace psplit {
namespace {

// The block and the entry of its matrix that a column sets alone, if there is one.
struct ColumnOwner {
  static constexpr Index kUnused = -1, kShared = -2;
  Index block = kUnused, entry = 0;
};

// A column that is in any other dense curvature is shared. So is the third of an entry: the first
// two are its own and its mirror image's.
std::vector<ColumnOwner> find_owners(SystemBlocks blocks, Index n, Assembly& assembly,
                                     std::span<const SparseRows> folded) {
  std::vector<ColumnOwner> owners(n);
  const auto share = [&](Index j, double) { owners[j].block = ColumnOwner::kShared; };
  const SparseRows constant = assembly.constant_part(false);
  for (Index j = 0; j < n; ++j)
    constant.along(j, [&](Index l, double) { share(j, 0), share(l, 0); });
  for (Index i = 0; i < length(blocks); ++i) {
    for (Index p = 0; p < folded[i].rows(); ++p) {
      folded[i].along(p, [&](Index j, double) {
        owners[j] = {owners[j].block == ColumnOwner::kUnused ? i : ColumnOwner::kShared, p};
      });
    }
    for (const Index r : blocks[i].W.updates.column) assembly.of(i), assembly.along(i, r, share);
  }
  for (Index i = 0; i < length(blocks); ++i) {
    for (Index p = 0, count = 0; p < folded[i].rows(); ++p, count = 0)
      folded[i].along(
          p, [&](Index j, double) { owners[j].block == i && ++count > 2 ? share(j, 0) : void(); });
  }
  return owners;
}

// A row of a barrier that has no weight now never will.
SparseRows live_rows(SystemBlocks blocks, Index i, Assembly& assembly) {
  const SystemBlock& block = blocks[i];
  const bool is_plain = !block.matrix && block.W.is_diagonal();
  SparseRows rows;
  assembly.of(i);
  for (Index r = 0; r < block.rows; rows.end_row(), ++r) {
    if (!is_plain || block.regularisation[r] == 0 || block.W.diagonal[r] > 0)
      assembly.along(i, r, [&](Index j, double entry) { rows.add(j, entry); });
  }
  return rows;
}

// How many entries of the square a folded row adds up.
double images_of(Index p, Index entries) { return p % (order_of_square(entries) + 1) == 0 ? 1 : 2; }

class Changer {
 public:
  Changer(SystemBlocks blocks, Index n, Assembly& assembly)
      : blocks_(blocks), assembly_(assembly), folded_(blocks.size()), first_(blocks.size(), -1) {
    for (Index i = 0; i < length(blocks); ++i) {
      if (!blocks[i].W.congruence.empty())
        folded_[i] = canonical(folded_map(blocks, i, assembly), n);
    }
    owners_ = find_owners(blocks, n, assembly, folded_);
  }

  // The columns that a block uses, less the entries of its matrix that would need a tie.
  Index advantage(Index i) const {
    Indices used = folded_[i].column;
    std::ranges::sort(used);
    Index total = std::ranges::unique(used).begin() - used.begin();
    for_each_tie(i, [&](Index) { --total; });
    return total;
  }

  MatrixVariables change(const Indices& chosen) {
    MatrixVariables change;
    std::ranges::fill(first_, -1);
    for (const Index i : chosen) {
      change.matrices.push_back({i, first_[i] = change.entries_of_V, blocks_[i].rows});
      change.entries_of_V += blocks_[i].rows;
    }
    find_bases(change);
    for (Index i = 0; i < length(blocks_); ++i) {
      if (blocks_[i].idle || first_[i] >= 0) continue;
      const SparseRows rows = live_rows(blocks_, i, assembly_);
      change.others.push_back(i);
      change.in_V.push_back(blocks_[i].matrix ? SparseRows{Indices(blocks_[i].rows + 1)}
                                              : product_of(rows, change.Q, change.entries_of_V));
      change.in_t.push_back(product_of(rows, change.N, change.entries_of_t));
    }
    SparseRows in_V, in_d;
    for (const Index i : chosen) {
      for_each_tie(i, [&](Index p) {
        in_V.add(change.tied.emplace_back(first_[i] + p), 1), in_V.end_row();
        const double images = images_of(p, blocks_[i].rows);
        folded_[i].along(p, [&](Index j, double entry) { in_d.add(j, -entry / images); });
        in_d.end_row();
      });
    }
    change.in_V.push_back(std::move(in_V));
    change.in_t.push_back(product_of(in_d, change.N, change.entries_of_t));
    return change;
  }

 private:
  bool is_owned(Index j) const { return owners_[j].block >= 0 && first_[owners_[j].block] >= 0; }

  template <class Body>
  void for_each_tie(Index i, const Body& body) const {
    for (Index n = order_of_square(blocks_[i].rows), r = 0; r < n; ++r) {
      for (Index p = r * n; p <= r * n + r; ++p) {
        bool has_owner = false;
        folded_[i].along(p, [&](Index j, double) { has_owner |= owners_[j].block == i; });
        if (!has_owner) body(p);
      }
    }
  }

  // The other column of the same entry, with its coefficient; or else j itself, and zero.
  std::pair<Index, double> mirror_of(Index j) const {
    std::pair<Index, double> mirror{j, 0};
    folded_[owners_[j].block].along(owners_[j].entry, [&](Index l, double entry) {
      if (l != j && is_owned(l)) mirror = {l, entry};
    });
    return mirror;
  }

  // The owners of an entry share what V asks of it, less what the other columns add. The way that
  // they can move apart is an entry of t, as is each column with no owner.
  void find_bases(MatrixVariables& change) const {
    const Index n = length(owners_);
    Indices slot(n);
    for (Index j = 0; j < n; ++j) {
      if (!is_owned(j) || mirror_of(j).first < j) slot[j] = change.entries_of_t++;
    }
    for (Index j = 0; j < n; change.Q.end_row(), change.N.end_row(), ++j) {
      if (!is_owned(j)) {
        change.N.add(slot[j], 1);
        continue;
      }
      const auto [i, p] = owners_[j];
      const auto [mirror, other] = mirror_of(j);
      double own = 0;
      folded_[i].along(p, [&](Index l, double entry) { own += l == j ? entry : 0; });
      const double squares = square(own) + square(other), share = own / squares;
      change.Q.add(first_[i] + p, share * images_of(p, blocks_[i].rows));
      folded_[i].along(p, [&](Index l, double entry) {
        if (!is_owned(l)) change.N.add(slot[l], -share * entry);
      });
      if (mirror != j)
        change.N.add(slot[std::max(j, mirror)], (mirror < j ? other : -other) / std::sqrt(squares));
    }
  }

  SystemBlocks blocks_;
  Assembly& assembly_;
  std::vector<SparseRows> folded_;
  Indices first_;  // in V, of each block that is chosen
  std::vector<ColumnOwner> owners_;
};

// The rows of the other blocks that touch each matrix.
Indices rows_on_matrices(const MatrixVariables& change) {
  Indices counts(change.matrices.size());
  for (const SparseRows& rows : std::span(change.in_V).first(change.others.size()))
    for_each_part_of_rows(change, rows, [&](Index, Index k, Range) { ++counts[k]; });
  return counts;
}

}  // namespace

void for_each_part_of_rows(const MatrixVariables& change, const SparseRows& in_V,
                           const std::function<void(Index, Index, Range)>& body) {
  for (Index r = 0; r < in_V.rows(); ++r) {
    for (Index p = in_V.start[r], end = p; p < in_V.start[r + 1]; p = end) {
      const auto matrix = std::ranges::upper_bound(change.matrices, in_V.column[p], {},
                                                   &MatrixVariables::Matrix::first) -
                          1;
      while (end < in_V.start[r + 1] && in_V.column[end] < matrix->first + matrix->entries) ++end;
      body(r, matrix - change.matrices.begin(), {p, end});
    }
  }
}

MatrixVariables find_matrix_variables(SystemBlocks blocks, Index n, Assembly& assembly) {
  Changer changer(blocks, n, assembly);
  Indices chosen, advantages;
  for (Index i = 0; i < length(blocks); ++i) {
    const Index advantage = blocks[i].W.congruence.empty() ? 0 : changer.advantage(i);
    if (advantage > 0) chosen.push_back(i), advantages.push_back(advantage);
  }
  if (chosen.empty()) return {};
  MatrixVariables change = changer.change(chosen);
  const Indices rows = rows_on_matrices(change);
  Indices smaller;
  for (Index k = 0; k < length(chosen); ++k) {
    if (rows[k] < advantages[k]) smaller.push_back(chosen[k]);
  }
  if (smaller == chosen) return change;
  return smaller.empty() ? MatrixVariables{} : changer.change(smaller);
}

}  // namespace psplit
