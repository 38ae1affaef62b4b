// Q v = c, where the rows of Q are orthonormal.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/operator.hpp"

namespace psplit {
namespace {

class AffineSet final : public Operator {
 public:
  AffineSet(MapPtr Q, Vec c)
      : Operator({.constraint = true,
                  .full_domain = false,
                  .nonnegative = true,
                  .second_order = Q->cost() < 1e6}),
        Q_(std::move(Q)),
        c_(std::move(c)) {
    require(Q_->rows() == length(c_), "the levels do not match the rows");
    fix_size(Q_->cols());
  }

  void prox(In t, Step, Out x) const override {
    const Scratch excess(Q_->rows());
    Q_->apply(t, excess);
    add_scaled(-1, c_, excess);
    Q_->adjoint(excess, x);
    each(length(t), [=](Index j) { x[j] = t[j] - x[j]; });
  }

  double cost(Index) const override { return 2 * Q_->cost(); }

  void envelope_hessian(In, Step step, In, Curvature& W) const override {
    fill(W.diagonal, 0);
    W.bumps = Q_->entries();
    scale(1 / std::sqrt(step[0]), W.bumps.value);
  }

 private:
  MapPtr Q_;
  Vec c_;
};

const bool registered = Operators::add("affine_set", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<AffineSet>(a.get<MapPtr>(0), a.get<Vec>(1));
});

}  // namespace
}  // namespace psplit
