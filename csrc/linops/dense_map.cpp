// A dense matrix in either order and either precision.
#include <mutex>

#include "kernels/loops.hpp"
#include "kernels/pages.hpp"
#include "linops/interfaces.hpp"
#include "linops/recent_products.hpp"

namespace psplit {
namespace {

// The order from which a triangle no longer fits the cache of one core.
constexpr Index kSmallestQuantised = 700;

constexpr Index kFewestDenseVectors = 4;  // with fewer, separate products are as fast

class DenseMap final : public MapWith<Entrywise, Sliceable, Square, Batched, DenseStorage> {
 public:
  DenseMap(View storage, Owner owner)
      : Implements(storage.transposed ? storage.matrix.cols : storage.matrix.rows,
                   storage.transposed ? storage.matrix.rows : storage.matrix.cols),
        storage_(storage),
        owner_(std::move(owner)) {}

  void apply(In x, Out y) const override { product(false, x, y, Entries::plain); }
  void adjoint(In y, Out x) const override { product(true, y, x, Entries::plain); }
  void apply_squared(In x, Out y) const override { product(false, x, y, Entries::squared); }
  void apply_symmetric(In x, Out y) const override { multiply_symmetric(storage_.matrix, x, y); }

  // Equal weights are the usual case, and every problem that shares this matrix asks for it.
  void adjoint_squared(In y, Out x) const override {
    if (y.empty() || std::ranges::adjacent_find(y, std::not_equal_to<>()) != y.end()) {
      return product(true, y, x, Entries::squared);
    }
    std::call_once(columns_measured_, [&] {
      column_squares_.resize(cols());
      product(true, Vec(rows(), 1.0), column_squares_, Entries::squared);
    });
    for (Index j = 0; j < cols(); ++j) x[j] = y[0] * column_squares_[j];
  }

  void apply_many(Side side, Index count, In X, Out Y) const override {
    if (count < kFewestDenseVectors || cost() == 0) return apply_in_turn(*this, side, count, X, Y);
    const bool transpose =
        side != Side::symmetric && storage_.transposed != (side == Side::adjoint);
    multiply_many(storage_.matrix, transpose, count, X, Y);
  }

  // A copy of a float32 matrix would add over a tenth to its memory.
  MapPtr quantised() const override {
    if (rows() < kSmallestQuantised || storage_.matrix.single) return nullptr;
    const std::lock_guard lock(quantised_mutex_);
    MapPtr copy = quantised_.lock();
    if (!copy) quantised_ = copy = quantised_map(storage_.matrix);
    return copy;
  }

  void apply_skew(const LinearMap&, In x, Out y) const override {
    multiply_skew(storage_.matrix, x, y);
    if (!storage_.transposed) return;
    for (double& entry : y) entry = -entry;
  }

  double cost() const override { return static_cast<double>(rows()) * static_cast<double>(cols()); }
  double cost_of_entries() const override { return 4 * cost(); }
  const View& view() const override { return storage_; }

  void diagonal(Out d) const override {
    for (Index j = 0; j < rows(); ++j) d[j] = storage_.matrix(j, j);
  }

  SparseRows entries() const override {
    SparseRows result;
    result.column.reserve(rows() * cols());
    result.value.reserve(rows() * cols());
    for (Index i = 0; i < rows(); ++i) {
      for (Index j = 0; j < cols(); ++j) {
        if (const double entry = at(i, j); entry != 0) result.add(j, entry);
      }
      result.end_row();
    }
    return result;
  }

  // Held with the longer side contiguous, which suits both products.
  MapPtr columns(const Indices& keep) const override {
    const Index count = length(keep), stride = storage_.matrix.stride;
    const auto place = [=, kept = keep.data(), across = storage_.transposed](Index i, Index k) {
      return across ? kept[k] * stride + i : i * stride + kept[k];
    };
    if (storage_.transposed && rows() >= count)
      return gathered(count, rows(), true, [=](Index k, Index i) { return place(i, k); });
    return gathered(rows(), count, false, place);
  }

  MapPtr submatrix(const Indices& keep) const override {
    return gathered(length(keep), length(keep), false,
                    [&](Index i, Index j) { return keep[i] * storage_.matrix.stride + keep[j]; });
  }

 private:
  double at(Index i, Index j) const {
    return storage_.transposed ? storage_.matrix(j, i) : storage_.matrix(i, j);
  }

  void product(bool adjoint, In x, Out y, Entries entries) const {
    RecentProducts::recall(*this, adjoint, entries, x, y, [&] { pass(adjoint, x, y, entries); });
  }

  void pass(bool adjoint, In x, Out y, Entries entries) const {
    if (adjoint != storage_.transposed) return multiply_transposed(storage_.matrix, x, y, entries);
    multiply(storage_.matrix, x, y, entries);
  }

  // A copy in the same precision, with each row on a cache line.
  template <class Place>
  MapPtr gathered(Index lines, Index width, bool transposed, const Place& place) const {
    return storage_.matrix.visit([&]<class T>(const T* stored) {
      constexpr Index kLine = 64 / sizeof(T);
      const Index stride = (width + kLine - 1) / kLine * kLine;
      const std::shared_ptr<T[]> memory = allocate_pages<T>(lines * stride);
      T* data = memory.get();
      each_range(lines, lines * width, [=](Range range) {
        for (Index i = range.begin; i < range.end; ++i) {
          for (Index j = 0; j < width; ++j) data[i * stride + j] = stored[place(i, j)];
        }
      });
      return dense_map({{data, storage_.matrix.single, lines, width, stride}, transposed}, memory);
    });
  }

  View storage_;
  Owner owner_;
  mutable std::once_flag columns_measured_;
  mutable Vec column_squares_;
  mutable std::mutex quantised_mutex_;
  mutable std::weak_ptr<const LinearMap> quantised_;
};

}  // namespace

MapPtr dense_map(DenseStorage::View storage, Owner owner) {
  return std::make_shared<DenseMap>(storage, std::move(owner));
}

}  // namespace psplit
