// The interface of a linear map. Maps are immutable and may be shared between threads.
#pragma once

#include <atomic>
#include <memory>

#include "kernels/registry.hpp"
#include "kernels/sparse.hpp"

namespace psplit {

class LinearMap;
using MapPtr = std::shared_ptr<const LinearMap>;  // null stands for the identity
using Maps = Registry<LinearMap>;

enum class Side { plain, adjoint, symmetric };

class LinearMap {
 public:
  LinearMap(Index rows, Index cols) : rows_(rows), cols_(cols) {}
  virtual ~LinearMap() = default;

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }

  virtual void apply(In x, Out y) const = 0;
  virtual void adjoint(In y, Out x) const = 0;

  // The time of one product, in dense multiply-adds: the unit of every cost in the solver.
  virtual double cost() const = 0;
  virtual bool calls_python() const { return false; }

  // Products with the squared entries, for equilibration. By default, a smoothed estimate.
  virtual void apply_squared(In x, Out y) const;
  virtual void adjoint_squared(In y, Out x) const;

  // An upper bound on the norm, if one is known without products.
  virtual double norm_bound() const { return kInf; }

  // The entries, for factorisations. By default, found with one product per column.
  virtual SparseRows entries() const;
  virtual double cost_of_entries() const { return cost() * static_cast<double>(cols_); }

  // Some of the columns (in ascending order), for working sets; null if they cannot be had.
  virtual MapPtr columns(const Indices&) const { return nullptr; }

  // The coordinates that this picks, if that is all that it does.
  virtual const Indices* selection() const { return nullptr; }

  // For square maps that are known to be symmetric.
  virtual void apply_symmetric(In x, Out y) const { apply(x, y); }
  virtual void apply_skew(In x, Out y) const;  // (M - M') x
  virtual bool diagonal(Out) const { return false; }
  virtual MapPtr submatrix(const Indices&) const { return nullptr; }

  // A sketch whose products are far cheaper, if one is worth making. All who ask while it
  // lives share it.
  virtual MapPtr sketch() const { return nullptr; }

  // The products with `count` vectors, stored one after another. One pass over a dense matrix
  // serves them all.
  virtual void apply_many(Side side, Index count, In X, Out Y) const;

  // The storage of a dense map; `transposed` if it is held by columns.
  struct Storage {
    Dense matrix;
    bool transposed;
  };
  virtual const Storage* dense() const { return nullptr; }

 private:
  friend bool may_be_semidefinite(const LinearMap&, Index);

  Index rows_, cols_;
  mutable std::atomic<Index> products_passed_ = 0;  // spares later solves the test of convexity
};

// The same operations where the map may be the identity.
void apply_map(const MapPtr& G, In x, Out y);
void adjoint_map(const MapPtr& G, In y, Out x);
void apply_squared(const MapPtr& G, In x, Out y);
void adjoint_squared(const MapPtr& G, In y, Out x);
inline double cost(const MapPtr& G) { return G ? G->cost() : 0; }

// G x, which is x itself under the identity and otherwise is written to `buffer`.
In image(const MapPtr& G, In x, Out buffer);
In adjoint_image(const MapPtr& G, In y, Out buffer);

// `owner` keeps borrowed memory alive.
using Owner = std::shared_ptr<const void>;
MapPtr dense_map(LinearMap::Storage storage, Owner owner);
MapPtr sketch_map(const Dense& symmetric);
MapPtr sparse_map(Sparse matrix, bool transposed, Owner owner);
MapPtr sparse_map(SparseRows matrix, Index cols);

}  // namespace psplit
