// Picks coordinates, possibly more than once: y_k = x[index_k].
#include <numeric>

#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class Selection final : public MapWith<Entrywise, Sliceable, Selecting> {
 public:
  Selection(Indices picked, Index cols)
      : Implements(length(picked), cols), picked_(std::move(picked)) {
    for (const Index j : picked_) require(j >= 0 && j < cols, "an index is out of range");
  }

  void apply(In x, Out y) const override { gather(x, picked_, y); }

  void adjoint(In y, Out x) const override {
    fill(x, 0);
    for (Index k = 0; k < rows(); ++k) x[picked_[k]] += y[k];
  }

  void apply_squared(In x, Out y) const override { apply(x, y); }
  void adjoint_squared(In y, Out x) const override { adjoint(y, x); }
  double cost() const override { return static_cast<double>(4 * rows() + cols()); }
  double cost_of_entries() const override { return 4 * cost(); }
  const Indices& picked() const override { return picked_; }

  SparseRows entries() const override {
    SparseRows result{Indices(rows() + 1), picked_, Vec(rows(), 1.0)};
    std::iota(result.start.begin(), result.start.end(), 0);
    return result;
  }

  MapPtr columns(const Indices& keep) const override {
    return columns_of(*sparse_map(entries(), cols()), keep);
  }

 private:
  Indices picked_;
};

const bool selection_registered = Maps::add("selection", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Selection>(a.get<Indices>(0), a.count(1));
});

}  // namespace
}  // namespace psplit
