// One map after another: y = outer (inner x).
#include "kernels/scratch.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class MapProduct final : public MapWith<Composite, Entrywise, Sliceable, Gridded> {
 public:
  MapProduct(MapPtr outer, MapPtr inner)
      : Implements(outer->rows(), inner->cols()),
        outer_(std::move(outer)),
        inner_(std::move(inner)) {
    require(outer_->cols() == inner_->rows(), "the shapes of a product do not match");
    offer_as_does<Gridded>(*inner_);
  }

  const MapPtr& outer() const override { return outer_; }
  const MapPtr& inner() const override { return inner_; }

  void apply(In x, Out y) const override {
    const Scratch middle(inner_->rows());
    outer_->apply(image(inner_, x, middle), y);
  }

  void adjoint(In y, Out x) const override {
    const Scratch middle(inner_->rows());
    inner_->adjoint(adjoint_image(outer_, y, middle), x);
  }

  // Exact when either factor only picks or scales, and otherwise right but for cancellation.
  void apply_squared(In x, Out y) const override {
    const Scratch middle(inner_->rows());
    psplit::apply_squared(inner_, x, middle);
    psplit::apply_squared(outer_, middle, y);
  }

  void adjoint_squared(In y, Out x) const override {
    const Scratch middle(inner_->rows());
    psplit::adjoint_squared(outer_, y, middle);
    psplit::adjoint_squared(inner_, middle, x);
  }

  double cost() const override { return outer_->cost() + inner_->cost(); }
  bool calls_python() const override { return outer_->calls_python() || inner_->calls_python(); }
  const Indices& grid() const override { return *grid_of(inner_); }
  Index reach() const override { return inner_->as<Gridded>()->reach(); }

  MapPtr columns(const Indices& keep) const override {
    const MapPtr narrow = columns_of(*inner_, keep);
    return narrow ? std::make_shared<MapProduct>(outer_, narrow) : nullptr;
  }

  SparseRows entries() const override {
    if (cost_of_merging() > cost_of_probing(*this)) return probe_entries(*this);
    return product_of(entries_of(*outer_), entries_of(*inner_), cols());
  }

  double cost_of_entries() const override {
    return std::min(cost_of_merging(), cost_of_probing(*this));
  }

 private:
  // Each entry of the outer map meets one row of the inner.
  double cost_of_merging() const {
    const double row = inner_->cost() / static_cast<double>(inner_->rows() + 1);
    return psplit::cost_of_entries(*inner_) +
           psplit::cost_of_entries(*outer_) * (selection_of(inner_) ? 2 : 1 + row / 2);
  }

  MapPtr outer_, inner_;
};

const bool product_registered = Maps::add("product", [](const Arguments& a) -> MapPtr {
  return std::make_shared<MapProduct>(a.get<MapPtr>(0), a.get<MapPtr>(1));
});

}  // namespace

MapPtr compose(MapPtr outer, MapPtr inner) {
  if (!outer || !inner) return outer ? outer : inner;
  return std::make_shared<MapProduct>(std::move(outer), std::move(inner));
}

}  // namespace psplit
