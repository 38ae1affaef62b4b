// v -> M v + q, where M + M' is positive semidefinite.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/spectrum.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

// Eigenvalues down to minus this share of the largest curvature are put down to rounding.
constexpr double kMonotoneSlack = 1e-6;

class MonotoneMatrix final : public OperatorWith<Curved, Linearisable> {
 public:
  MonotoneMatrix(MapPtr M, Param q, bool cocoercive)
      : OperatorWith({.has_value = false,
                      .has_prox = false,
                      .has_gradient = true,
                      .potential = false,
                      .cocoercive = cocoercive,
                      .calls_python = M->calls_python()}),
        M_(std::move(M)),
        q_(std::move(q)) {
    fix_size(M_->rows());
    fix_size(M_->cols());
    fix_sizes(q_);
  }

  void gradient(In v, Out g) const override {
    M_->apply(v, g);
    each(length(v), [=](Index j, double q) { g[j] += q; }, q_);
  }

  double cost(Index) const override { return M_->cost(); }

  Product linearised(In, double, bool transposed) const override {
    return [=, M = M_](In v, Out product) {
      transposed ? M->adjoint(v, product) : M->apply(v, product);
    };
  }

  // The norms of the columns, each of which is at most the Lipschitz constant.
  bool curvature_bound(Out h) const override {
    const Scratch ones(length(h));
    fill(ones, 1);
    adjoint_squared(M_, ones, h);
    for (double& entry : h) entry = std::sqrt(entry);
    return true;
  }

  bool may_be_convex(Index products) const override {
    const Index n = M_->rows();
    const auto symmetric_part = [&](In x, Out y) {
      const Scratch other(n);
      M_->apply(x, y);
      M_->adjoint(x, other);
      add_scaled(1, other, y);
    };
    if (products == 0) return true;
    const Scratch norms(n);
    curvature_bound(norms);
    return estimate_spectrum(n, symmetric_part, products).least >= -kMonotoneSlack * max_abs(norms);
  }

 private:
  MapPtr M_;
  Param q_;
};

const bool monotone_matrix_registered =
    Operators::add("monotone_matrix", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<MonotoneMatrix>(a.get<MapPtr>(0), a.param(1), a.number(2) != 0);
    });

}  // namespace
}  // namespace psplit
