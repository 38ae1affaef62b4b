// The transpose of a map.
#include "linops/linear_map.hpp"

namespace psplit {
namespace {

class Adjoint final : public LinearMap {
 public:
  explicit Adjoint(MapPtr G) : LinearMap(G->cols(), G->rows()), G_(std::move(G)) {}

  void apply(In x, Out y) const override { G_->adjoint(x, y); }
  void adjoint(In y, Out x) const override { G_->apply(y, x); }
  void apply_squared(In x, Out y) const override { G_->adjoint_squared(x, y); }
  void adjoint_squared(In y, Out x) const override { G_->apply_squared(y, x); }
  double cost() const override { return G_->cost(); }
  bool calls_python() const override { return G_->calls_python(); }
  double norm_bound() const override { return G_->norm_bound(); }
  SparseRows entries() const override { return transposed(G_->entries(), rows()); }
  double cost_of_entries() const override { return 2 * G_->cost_of_entries(); }

 private:
  MapPtr G_;
};

const bool registered = Maps::add("adjoint", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Adjoint>(a.get<MapPtr>(0));
});

}  // namespace
}  // namespace psplit
