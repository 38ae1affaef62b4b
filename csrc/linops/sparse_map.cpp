// A sparse matrix, compressed by rows or by columns.
#include <mutex>
#include <optional>

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/sparse/stretches.hpp"
#include "linops/interfaces.hpp"
#include "linops/recent_products.hpp"

namespace psplit {
namespace {

// Longer lines repay their own loops, and their transposed product is shared among threads.
constexpr Index kLongestStencil = 6;

constexpr Index kPickedGrain = 1 << 16;  // entries per shard
constexpr Index kProductsPerIndex = 8;   // what an index of the columns costs to make

class SparseMap final : public MapWith<Entrywise, Sliceable, Square, SparseStorage>,
                        public std::enable_shared_from_this<SparseMap> {
 public:
  SparseMap(Sparse matrix, bool transposed, Owner owner)
      : Implements(transposed ? matrix.cols : matrix.rows, transposed ? matrix.rows : matrix.cols),
        matrix_(std::move(matrix)),
        transposed_(transposed),
        owner_(std::move(owner)) {
    check_structure(matrix_);
    if (matrix_.entries() > kLongestStencil * matrix_.rows) return;
    matrix_.visit([&](const auto*, const auto* columns) {
      stretches_ = find_stretches(matrix_.rows, matrix_.start.data(), columns);
    });
  }

  // Borrowed values may be refilled, so what they are now is relied on only when asked.
  void fix_values() {
    matrix_.visit([&](const auto* values, const auto*) {
      mark_even(stretches_, matrix_.start.data(), values);
    });
  }

  MapPtr fixed() const {
    const auto map = std::make_shared<SparseMap>(matrix_, transposed_, owner_);
    map->fix_values();
    return map;
  }

  void apply(In x, Out y) const override { product(false, x, y, Entries::plain); }
  void adjoint(In y, Out x) const override { product(true, y, x, Entries::plain); }
  void apply_squared(In x, Out y) const override { product(false, x, y, Entries::squared); }
  void adjoint_squared(In y, Out x) const override { product(true, y, x, Entries::squared); }
  void apply_symmetric(In x, Out y) const override { multiply(matrix_, x, y); }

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
    SparseRows stored = pick(nullptr, nullptr);
    if (!is_canonical(matrix_)) stored = canonical(stored, matrix_.cols);
    if (transposed_) return transposed(stored, matrix_.cols);
    return stored;
  }

  MapPtr columns(const Indices& keep) const override {
    if (!transposed_) return sparse_map(pick(nullptr, &keep), length(keep));
    return sparse_map(transposed(pick(&keep, nullptr), rows()), length(keep));
  }

  const Sparse& matrix() const override { return matrix_; }

  MapPtr by_columns() const override {
    if (!has_sorted_lines(matrix_))
      return sparse_map(entries(), cols())->as<SparseStorage>()->by_columns();
    if (transposed_) return shared_from_this();
    const auto values = std::make_shared<Vec>();
    return sparse_map(transposed(matrix_, *values), true, values);
  }

  MapPtr submatrix(const Indices& keep) const override {
    return sparse_map(pick(&keep, &keep), length(keep));
  }

 private:
  void product(bool adjoint, In x, Out y, Entries entries) const {
    RecentProducts::recall(*this, adjoint, entries, x, y, [&] { pass(adjoint, x, y, entries); });
  }

  void pass(bool adjoint, In x, Out y, Entries entries) const {
    const bool across = adjoint != transposed_;
    if (!stretches_.empty() && entries == Entries::plain) return by_diagonals(across, x, y);
    if (!across) return multiply(matrix_, x, y, entries);
    if (!ColumnIndex::is_worthwhile(matrix_) || ++scattered_ <= kProductsPerIndex)
      return multiply_transposed(matrix_, x, y, entries);
    std::call_once(indexed_, [&] { index_.emplace(matrix_); });
    index_->multiply_transposed(matrix_, x, y, entries);
  }

  void by_diagonals(bool across, In x, Out y) const {
    if (across) fill(y, 0);
    matrix_.visit([&](const auto* values, const auto* columns) {
      // Stretches share their columns, so a product across them is left to one thread.
      each_range(length(stretches_), across ? 0 : matrix_.entries(), [&](Range range) {
        for (Index s = range.begin; s < range.end; ++s) {
          const auto [first, size, even] = stretches_[s];
          const Index begin = matrix_.start[first], count = matrix_.start[first + 1] - begin;
          if (!across) std::fill_n(y.data() + first, size, 0.0);
          for (Index k = begin; k < begin + count; ++k) {
            const double* from = x.data() + (across ? first : columns[k]);
            double* to = y.data() + (across ? columns[k] : first);
            if (const double value = values[k]; even) {
              PSPLIT_INDEPENDENT
              for (Index i = 0; i < size; ++i) to[i] += value * from[i];
            } else {
              PSPLIT_INDEPENDENT
              for (Index i = 0; i < size; ++i) to[i] += values[k + i * count] * from[i];
            }
          }
        }
      });
    });
  }

  // Some lines of the storage and some positions along them; null keeps all.
  SparseRows pick(const Indices* lines, const Indices* positions) const {
    Indices renamed(positions ? matrix_.cols : 0, -1);
    for (Index k = 0; positions && k < length(*positions); ++k) renamed[(*positions)[k]] = k;
    const Index count = lines ? length(*lines) : matrix_.rows, entries = matrix_.entries();
    std::vector<SparseRows> parts(lines || positions ? shard_count(entries, kPickedGrain) : 1);
    matrix_.visit([&](const auto* values, const auto* columns) {
      if (!lines && !positions) {
        parts[0] = {matrix_.start, Indices(columns, columns + entries),
                    Vec(values, values + entries)};
        return;
      }
      run_tasks(length(parts), [&](Index s) {
        SparseRows part;
        const Range range = shard(count, length(parts), s);
        for (Index line = range.begin; line < range.end; ++line) {
          const Index i = lines ? (*lines)[line] : line;
          for (Index k = matrix_.start[i]; k < matrix_.start[i + 1]; ++k) {
            const Index j = positions ? renamed[columns[k]] : columns[k];
            if (j >= 0) part.add(j, values[k]);
          }
          part.end_row();
        }
        parts[s] = std::move(part);
      });
    });
    return parts.size() == 1 ? std::move(parts[0]) : stacked(parts);
  }

  Sparse matrix_;
  std::vector<Stretch> stretches_;  // of the stored lines, if they have them
  bool transposed_;
  Owner owner_;
  mutable std::atomic<Index> scattered_ = 0;
  mutable std::once_flag indexed_;
  mutable std::optional<ColumnIndex> index_;
};

// The same map, with a promise that its values will not change.
const bool fixed_registered = Maps::add("fixed", [](const Arguments& a) -> MapPtr {
  const auto* sparse = dynamic_cast<const SparseMap*>(a.get<MapPtr>(0).get());
  if (!sparse) return a.get<MapPtr>(0);
  return sparse->fixed();
});

}  // namespace

MapPtr sparse_map(Sparse matrix, bool transposed, Owner owner) {
  return std::make_shared<SparseMap>(std::move(matrix), transposed, std::move(owner));
}

MapPtr sparse_map(SparseRows matrix, Index cols) {
  const auto values = std::make_shared<Vec>(std::move(matrix.value));
  const Index rows = matrix.rows();
  const auto map = std::make_shared<SparseMap>(
      Sparse{values->data(), false, rows, cols, std::move(matrix.start), std::move(matrix.column)},
      false, values);
  map->fix_values();
  return map;
}

}  // namespace psplit
