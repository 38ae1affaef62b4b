// The core of a linear map. Maps are immutable and may be shared between threads.
// What only some maps can do is in linops/interfaces.hpp.
#pragma once

#include <atomic>
#include <memory>

#include "kernels/interfaces.hpp"
#include "kernels/registry.hpp"

namespace psplit {

class LinearMap;
using MapPtr = std::shared_ptr<const LinearMap>;  // null stands for the identity
using Maps = Registry<LinearMap>;

struct Entrywise;
struct NormBounded;
struct Sliceable;
struct Selecting;
struct Composite;
struct Square;
struct Factored;
struct Batched;
struct DenseStorage;
struct SparseStorage;
struct Gridded;
struct Repeating;
struct Tiled;

class LinearMap
    : public Offering<Entrywise, NormBounded, Sliceable, Selecting, Composite, Square, Factored,
                      Batched, DenseStorage, SparseStorage, Gridded, Repeating, Tiled> {
 public:
  LinearMap(Index rows, Index cols) : rows_(rows), cols_(cols) {}
  virtual ~LinearMap() = default;

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }

  // No other map ever has the same, as one may have the same address.
  Index identity() const { return identity_; }

  virtual void apply(In x, Out y) const = 0;
  virtual void adjoint(In y, Out x) const = 0;

  // The time of one product, in dense multiply-adds: the unit of every cost in the solver.
  virtual double cost() const = 0;
  virtual bool calls_python() const { return false; }

 private:
  friend bool may_be_semidefinite(const LinearMap&, Index);

  static Index next_identity();

  Index rows_, cols_, identity_ = next_identity();
  mutable std::atomic<Index> products_passed_ = 0;  // spares later solves the test of convexity
};

template <class... Interfaces>
using MapWith = Implements<LinearMap, Interfaces...>;

// The same operations where the map may be the identity.
void apply_map(const MapPtr& G, In x, Out y);
void adjoint_map(const MapPtr& G, In y, Out x);
void add_adjoint(const MapPtr& G, In y, Out total);  // total += G' y
inline double cost(const MapPtr& G) { return G ? G->cost() : 0; }

// Two copies of one matrix are different objects, but agree on noise.
bool same_map(const MapPtr& first, const MapPtr& second);

// G x, which is x itself under the identity and otherwise is written to `buffer`.
In image(const MapPtr& G, In x, Out buffer);
In adjoint_image(const MapPtr& G, In y, Out buffer);

}  // namespace psplit
