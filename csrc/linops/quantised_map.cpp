// A quantised copy of a dense symmetric matrix.
#include "kernels/quantised_matrix.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

constexpr Index kFewestQuantisedVectors = 8;  // fewer would leave most lanes idle

class QuantisedMap final : public MapWith<Batched> {
 public:
  explicit QuantisedMap(const Dense& M) : Implements(M.rows, M.rows), matrix_(M) {}

  void apply(In x, Out y) const override { matrix_.multiply(x, y); }
  void adjoint(In y, Out x) const override { apply(y, x); }
  double cost() const override { return square(static_cast<double>(rows())) / 8; }

  void apply_many(Side side, Index count, In X, Out Y) const override {
    count < kFewestQuantisedVectors ? apply_in_turn(*this, side, count, X, Y)
                                    : matrix_.multiply_many(count, X, Y);
  }

 private:
  QuantisedMatrix matrix_;
};

}  // namespace

MapPtr quantised_map(const Dense& symmetric) { return std::make_shared<QuantisedMap>(symmetric); }

}  // namespace psplit
