// G' W G for W(V) = M V M. Each column of G is a matrix A, and an entry is <A_i, M A_j M>, which is
// formed as Fujisawa, Kojima and Nakata do: by the sparsity of both.
#pragma once

#include "systems/factorisation.hpp"

namespace psplit {

// The rows of a block's map, with each that is above the diagonal added to its mirror image.
SparseRows folded_map(SystemBlocks blocks, Index i, Assembly& assembly);

class CongruenceGram {
 public:
  // Each row is a matrix of so many entries, folded onto its lower triangle.
  CongruenceGram(const SparseRows& matrices, Index entries);
  CongruenceGram(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly);

  // The matrices that are not empty.
  const Indices& used() const { return used_; }
  double price() const { return price_; }

  // Calls add(a, line) from any thread, with the entries of used()[a] and those from there on.
  // F is a factor, with M = F' F.
  void form(In F, const std::function<void(Index, In)>& add) const;

 private:
  struct Entry {
    std::int32_t row, column;  // in the lower triangle
    double value;              // with that of its mirror image
  };

  std::span<const Entry> matrix(Index a) const {
    return std::span(entries_).subspan(start_[a], start_[a + 1] - start_[a]);
  }
  // Of the whole of M A M, and of only the entries that later matrices read.
  std::array<double, 2> costs(Index a) const;
  void form_line(Index a, In M, Out line) const;

  Index order_;
  Indices used_, start_{0}, heights_;  // fullest first; the rows of each that are not empty
  std::vector<Entry> entries_;
  double price_ = 0;
};

}  // namespace psplit
