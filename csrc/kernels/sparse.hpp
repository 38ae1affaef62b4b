// Products with compressed sparse rows. Entries may be unsorted or repeated.
#pragma once

#include <variant>

#include "kernels/dense.hpp"

namespace psplit {

// The values are borrowed. The structure is a private copy, checked once, so that nothing the
// caller does later can send a product out of bounds.
struct Sparse {
  const void* values;
  bool single;  // float32
  Index rows, cols;
  Indices start;
  std::variant<std::vector<std::int32_t>, Indices> column;

  Index entries() const { return start.back(); }

  // Calls body(values, columns) with their true types.
  template <class Body>
  void visit(const Body& body) const {
    std::visit(
        [&](const auto& columns) {
          single ? body(static_cast<const float*>(values), columns.data())
                 : body(static_cast<const double*>(values), columns.data());
        },
        column);
  }
};

// Among scattered reads the processor does not run far enough ahead of the one stream.
inline void prefetch_ahead(const void* at) {
  constexpr std::uintptr_t kBytes = 2048;
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(at) + kBytes));
}

// Throws unless every offset and index is in range.
void check_structure(const Sparse& M);

// Strictly, so that no entry is repeated.
bool has_sorted_lines(const Sparse& M);
// The same, and no entry is zero.
bool is_canonical(const Sparse& M);

// The result borrows `values`.
Sparse transposed(const Sparse& M, Vec& values);

void multiply(const Sparse& M, In x, Out y, Entries = Entries::plain);
void multiply_transposed(const Sparse& M, In x, Out y, Entries = Entries::plain);

// Where the entries of each column are. With it the transposed product is cut by columns, and so
// into many more shards if those are short, and still gives the same bits.
class ColumnIndex {
 public:
  explicit ColumnIndex(const Sparse& M);

  // Whether the present team would gain by one.
  static bool is_worthwhile(const Sparse& M);
  void multiply_transposed(const Sparse& M, In x, Out y, Entries entries) const;

 private:
  Vec places_;
  Sparse columns_;  // whose values are the places
};

// A small matrix that owns its entries, for factorisations and submatrices.
struct SparseRows {
  Indices start{0};
  Indices column;
  Vec value;

  Index rows() const { return length(start) - 1; }
  void add(Index j, double entry) {
    column.push_back(j);
    value.push_back(entry);
  }
  void end_row() { start.push_back(length(column)); }
  void clear() {
    start.resize(1);
    column.clear();
    value.clear();
  }

  // Calls body(column, value) along row i.
  template <class Body>
  void along(Index i, const Body& body) const {
    for (Index k = start[i]; k < start[i + 1]; ++k) body(column[k], value[k]);
  }
  Index row_length(Index i) const { return start[i + 1] - start[i]; }

  bool operator==(const SparseRows&) const = default;
};

SparseRows transposed(const SparseRows& M, Index cols);

// The rows of each part in turn.
SparseRows stacked(std::span<const SparseRows> parts);

// A B, with sorted rows and no zeros.
SparseRows product_of(const SparseRows& A, const SparseRows& B, Index cols);

// Sums repeated entries and drops zeros. Rows come out sorted.
SparseRows canonical(const SparseRows& M, Index cols);

}  // namespace psplit
