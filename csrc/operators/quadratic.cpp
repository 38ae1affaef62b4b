// v'Pv / 2 + q'v.
#include "kernels/scratch.hpp"
#include "linops/symmetric.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Quadratic final : public OperatorWith<Curved, MatrixForm, Restrictable> {
 public:
  Quadratic(MapPtr P, Param q)
      : OperatorWith({.has_gradient = true,
                      .affine = true,
                      .nonnegative = q.min() == 0 && q.max() == 0,
                      .diagonal_steps = true,
                      .calls_python = P->calls_python()}),
        P_(std::move(P)),
        q_(std::move(q)) {
    fix_size(P_->rows());
    fix_size(P_->cols());
    fix_sizes(q_);
  }

  double value(In v) const override {
    const Scratch g(length(v));
    gradient(v, g);
    return value_given_gradient(v, g);
  }

  double value_given_gradient(In v, In g) const override {
    return sum(length(v), [=](Index j, double q) { return v[j] * (g[j] + q); }, q_) / 2;
  }

  void gradient(In v, Out g) const override {
    apply_symmetric(*P_, v, g);
    if (!traits().nonnegative) each(length(v), [=](Index j, double q) { g[j] += q; }, q_);
  }

  void prox(In t, Step step, Out x) const override {
    const Scratch shift(length(t)), target(length(t));
    for (Index j = 0; j < length(t); ++j) {
      shift[j] = 1 / step[j];
      target[j] = t[j] / step[j] - q_[j];
    }
    solve_shifted(*P_, shift, target, x);
  }

  double cost(Index) const override { return P_->cost() / (dense_view(*P_) ? 2 : 1); }
  bool curvature_bound(Out h) const override { return diagonal_of(*P_, h); }
  void apply_curvature_bound(In v, Out product) const override { apply_symmetric(*P_, v, product); }
  MapPtr matrix() const override { return P_; }
  bool may_be_convex(Index products) const override { return may_be_semidefinite(*P_, products); }

  OperatorPtr restricted(const Indices& keep) const override {
    const MapPtr part = P_->as<Square>() ? P_->as<Square>()->submatrix(keep) : nullptr;
    return part ? std::make_shared<Quadratic>(part, q_.pick(keep)) : nullptr;
  }

 private:
  MapPtr P_;
  Param q_;
};

const bool quadratic_registered =
    Operators::add("quadratic", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<Quadratic>(a.get<MapPtr>(0), a.param(1));
    });

}  // namespace
}  // namespace psplit
