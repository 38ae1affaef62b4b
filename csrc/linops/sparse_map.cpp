// A sparse matrix, compressed by rows or by columns.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class SparseMap final : public MapWith<Entrywise, Sliceable, Square> {
 public:
  SparseMap(Sparse matrix, bool transposed, Owner owner)
      : Implements(transposed ? matrix.cols : matrix.rows, transposed ? matrix.rows : matrix.cols),
        matrix_(std::move(matrix)),
        transposed_(transposed),
        owner_(std::move(owner)) {
    check_structure(matrix_);
  }

  void apply(In x, Out y) const override { product(false, x, y, Entries::plain); }
  void adjoint(In y, Out x) const override { product(true, y, x, Entries::plain); }
  void apply_squared(In x, Out y) const override { product(false, x, y, Entries::squared); }
  void adjoint_squared(In y, Out x) const override { product(true, y, x, Entries::squared); }
  void apply_symmetric(In x, Out y) const override { multiply(matrix_, x, y); }

  void apply_skew(In x, Out y) const override {
    const Scratch other(cols());
    apply(x, y);
    adjoint(x, other);
    add_scaled(-1, other, y);
  }

  double cost() const override {
    return static_cast<double>(4 * matrix_.entries() + 8 * matrix_.rows);
  }
  double cost_of_entries() const override { return 4 * cost(); }

  void diagonal(Out d) const override {
    matrix_.visit([&](const auto* values, const auto* columns) {
      for (Index i = 0; i < rows(); ++i) {
        d[i] = 0;
        for (Index k = matrix_.start[i]; k < matrix_.start[i + 1]; ++k) {
          if (columns[k] == i) d[i] += values[k];
        }
      }
    });
  }

  SparseRows entries() const override {
    const SparseRows stored = canonical(pick(nullptr, nullptr), matrix_.cols);
    return transposed_ ? transposed(stored, matrix_.cols) : stored;
  }

  MapPtr columns(const Indices& keep) const override {
    if (!transposed_) return sparse_map(pick(nullptr, &keep), length(keep));
    return sparse_map(transposed(pick(&keep, nullptr), rows()), length(keep));
  }

  MapPtr submatrix(const Indices& keep) const override {
    return sparse_map(pick(&keep, &keep), length(keep));
  }

 private:
  void product(bool adjoint, In x, Out y, Entries entries) const {
    if (adjoint != transposed_) return multiply_transposed(matrix_, x, y, entries);
    multiply(matrix_, x, y, entries);
  }

  // Some lines of the storage and some positions along them; null keeps all.
  SparseRows pick(const Indices* lines, const Indices* positions) const {
    Indices renamed(positions ? matrix_.cols : 0, -1);
    for (Index k = 0; positions && k < length(*positions); ++k) renamed[(*positions)[k]] = k;
    SparseRows result;
    matrix_.visit([&](const auto* values, const auto* columns) {
      for (Index line = 0; line < (lines ? length(*lines) : matrix_.rows); ++line) {
        const Index i = lines ? (*lines)[line] : line;
        for (Index k = matrix_.start[i]; k < matrix_.start[i + 1]; ++k) {
          const Index j = positions ? renamed[columns[k]] : columns[k];
          if (j >= 0) result.add(j, values[k]);
        }
        result.end_row();
      }
    });
    return result;
  }

  Sparse matrix_;
  bool transposed_;
  Owner owner_;
};

}  // namespace

MapPtr sparse_map(Sparse matrix, bool transposed, Owner owner) {
  return std::make_shared<SparseMap>(std::move(matrix), transposed, std::move(owner));
}

MapPtr sparse_map(SparseRows matrix, Index cols) {
  const auto values = std::make_shared<Vec>(std::move(matrix.value));
  const Index rows = matrix.rows();
  return sparse_map(
      {values->data(), false, rows, cols, std::move(matrix.start), std::move(matrix.column)}, false,
      values);
}

}  // namespace psplit
