// The transpose of a map.
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class Adjoint final : public MapWith<Entrywise, NormBounded> {
 public:
  explicit Adjoint(MapPtr G) : Implements(G->cols(), G->rows()), G_(std::move(G)) {}

  void apply(In x, Out y) const override { G_->adjoint(x, y); }
  void adjoint(In y, Out x) const override { G_->apply(y, x); }
  void apply_squared(In x, Out y) const override { psplit::adjoint_squared(G_, x, y); }
  void adjoint_squared(In y, Out x) const override { psplit::apply_squared(G_, y, x); }
  double cost() const override { return G_->cost(); }
  bool calls_python() const override { return G_->calls_python(); }
  double norm_bound() const override { return psplit::norm_bound(*G_); }
  SparseRows entries() const override { return transposed(entries_of(*G_), rows()); }
  double cost_of_entries() const override { return 2 * psplit::cost_of_entries(*G_); }

 private:
  MapPtr G_;
};

const bool adjoint_registered = Maps::add("adjoint", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Adjoint>(a.get<MapPtr>(0));
});

}  // namespace
}  // namespace psplit
