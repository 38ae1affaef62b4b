// Q v = c, where the rows of Q are orthonormal.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

constexpr double kMostListed = 1e6;  // entries of Q, beyond which a Newton step cannot copy them

class AffineSet final : public OperatorWith<ProxJacobian, Linearisable, Conjugable, Conic> {
 public:
  AffineSet(MapPtr Q, Vec c)
      : OperatorWith({.constraint = true, .nonnegative = true}),
        Q_(std::move(Q)),
        c_(std::move(c)) {
    require(Q_->rows() == length(c_), "the levels do not match the rows");
    fix_size(Q_->cols());
    offer_only_if<ProxJacobian>(Q_->cost() < kMostListed);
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
    W.updates = entries_of(*Q_);
    scale(1 / std::sqrt(step[0]), W.updates.value);
  }

  Product linearised(In, double step, bool) const override {
    return [this, step](In v, Out product) {
      copy(v, product), to_dual_domain(product), scale(1 / step, product);
    };
  }

  void to_dual_domain(Out y) const override {
    const Scratch along(Q_->rows());
    Q_->adjoint(image(Q_, y, along), y);
  }

  double minorant(In y, In v) const override {
    const Scratch along(Q_->rows()), excess(Q_->rows());
    Q_->apply(v, excess);
    add_scaled(-1, c_, excess);
    return dot(image(Q_, y, along), excess);
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::bounds, 0.0, 0.0, Param(c_), Q_}};
  }

 private:
  MapPtr Q_;
  Vec c_;
};

const bool affine_set_registered =
    Operators::add("affine_set", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<AffineSet>(a.get<MapPtr>(0), a.vector(1));
    });

}  // namespace
}  // namespace psplit
