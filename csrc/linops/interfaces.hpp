// What only some maps can do. The function after each interface takes any map, and makes do with
// products or says that it cannot.
#pragma once

#include "kernels/sparse.hpp"
#include "linops/linear_map.hpp"

namespace psplit {

// The entries are known: their squares serve equilibration, and they themselves factorisations.
struct Entrywise {
  virtual void apply_squared(In x, Out y) const = 0;
  virtual void adjoint_squared(In y, Out x) const = 0;
  virtual SparseRows entries() const = 0;
  virtual double cost_of_entries() const = 0;
};
// Otherwise the squares are a smoothed estimate. G may be the identity.
void apply_squared(const MapPtr& G, In x, Out y);
void adjoint_squared(const MapPtr& G, In y, Out x);
SparseRows entries_of(const LinearMap& G);
double cost_of_entries(const LinearMap& G);
// With one product per column.
SparseRows probe_entries(const LinearMap& G);
inline double cost_of_probing(const LinearMap& G) {
  return G.cost() * static_cast<double>(G.cols());
}

// An upper bound on the norm is known without products.
struct NormBounded {
  virtual double norm_bound() const = 0;
};
inline double norm_bound(const LinearMap& G) {
  return G.as<NormBounded>() ? G.as<NormBounded>()->norm_bound() : kInf;
}

// Some of the columns (in ascending order) can be had, for working sets.
struct Sliceable {
  virtual MapPtr columns(const Indices& keep) const = 0;
  // How many times dearer a product with a column is in such a copy than where it is.
  virtual double bulk_of_copy() const { return 1; }
};
inline MapPtr columns_of(const LinearMap& G, const Indices& keep) {
  return G.as<Sliceable>() ? G.as<Sliceable>()->columns(keep) : nullptr;
}

// The map only picks coordinates.
struct Selecting {
  virtual const Indices& picked() const = 0;
};
inline const Indices* selection_of(const MapPtr& G) {
  return G && G->as<Selecting>() ? &G->as<Selecting>()->picked() : nullptr;
}

// The map is one after another.
struct Composite {
  virtual const MapPtr& outer() const = 0;
  virtual const MapPtr& inner() const = 0;
};

// The map is a sum of others, each placed at an offset of rows and columns.
struct Tiled {
  struct Tile {
    Index row, col;
    MapPtr map;
  };
  virtual std::span<const Tile> tiles() const = 0;
};

// The input is a C-ordered matrix, and one map is applied to each of its columns.
struct Repeating {
  virtual const MapPtr& repeated() const = 0;
  virtual Index copies() const = 0;
};

// The input is read as a C-ordered array of this shape.
struct Gridded {
  virtual const Indices& grid() const = 0;
  virtual Index reach() const = 0;  // how far apart the points of a row are, along every axis
};
inline const Indices* grid_of(const MapPtr& G) {
  return G && G->as<Gridded>() ? &G->as<Gridded>()->grid() : nullptr;
}

// The map can serve as the matrix of a quadratic, if it is square.
struct Square {
  virtual void apply_symmetric(In x, Out y) const = 0;  // may read only one triangle
  // y = (M - M') x, where M is this map. By default it takes two products.
  virtual void apply_skew(const LinearMap& M, In x, Out y) const;
  virtual void diagonal(Out d) const = 0;
  virtual MapPtr submatrix(const Indices& keep) const = 0;
};
inline void apply_symmetric(const LinearMap& P, In x, Out y) {
  P.as<Square>() ? P.as<Square>()->apply_symmetric(x, y) : P.apply(x, y);
}
inline bool diagonal_of(const LinearMap& P, Out d) {
  if (P.as<Square>()) P.as<Square>()->diagonal(d);
  return P.as<Square>();
}

// The map is R'R + diag(d).
struct Factored {
  virtual const MapPtr& factors() const = 0;
  virtual const Param& specific() const = 0;
};

// One pass over the matrix serves `count` vectors, stored one after another.
enum class Side { plain, adjoint, symmetric };
struct Batched {
  virtual void apply_many(Side side, Index count, In X, Out Y) const = 0;
};
void apply_many(const LinearMap& G, Side side, Index count, In X, Out Y);
void apply_in_turn(const LinearMap& G, Side side, Index count, In X, Out Y);

// The map is a dense matrix.
struct DenseStorage {
  struct View {
    Dense matrix;
    bool transposed;  // it is held by columns
  };
  virtual const View& view() const = 0;

  // A quantised copy of a symmetric matrix, whose products are far cheaper, if one is worth making.
  // All who ask while it lives share it.
  virtual MapPtr quantised() const = 0;
};
inline const DenseStorage::View* dense_view(const LinearMap& G) {
  return G.as<DenseStorage>() ? &G.as<DenseStorage>()->view() : nullptr;
}

// The map is a compressed sparse matrix.
struct SparseStorage {
  virtual const Sparse& matrix() const = 0;  // by rows or by columns
  // The same map, held by columns with no entry repeated.
  virtual MapPtr by_columns() const = 0;
};

MapPtr dense_map(DenseStorage::View view, Owner owner);
MapPtr compose(MapPtr outer, MapPtr inner);  // either may be the identity
MapPtr repeat(MapPtr G, Index copies);       // as in Repeating
MapPtr quantised_map(const Dense& symmetric);
MapPtr sparse_map(Sparse matrix, bool transposed, Owner owner);
MapPtr sparse_map(SparseRows matrix, Index cols);

}  // namespace psplit
