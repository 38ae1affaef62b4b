// The unknown is the move from x, so that the gradient, which is exact, does not cancel.
#include "kernels/vector.hpp"
#include "methods/active_set/homotopy.hpp"
#include "methods/proximal_newton/model.hpp"
#include "systems/gram.hpp"

namespace psplit {
namespace {

class DenseModel final : public Model {
 public:
  DenseModel(std::span<const SystemBlock> blocks, Index n)
      : n_(n), columns_(n), assembly_(blocks, columns_), H_(n * n), origin_(n) {
    qp_.subdiffs.resize(n);
  }

  double minimise(const Terms& terms, double, Out next) override {
    const double work = assemble(terms);
    const std::array hessian{
        HessianTerm{.matrix = dense_map({{H_.data(), false, n_, n_, n_}, false}, {})}};
    qp_.kkt = std::make_shared<Kkt>(std::make_shared<ScaledHessian>(hessian, n_), In());
    for (Index j = 0; j < n_; ++j) {
      const Subdifferential own = terms.subdiffs[j];
      const double x = terms.x[j];
      qp_.subdiffs.set(j, {own.lower - x, own.center - x, own.upper - x, own.left, own.right});
    }
    homotopy_.start(qp_, terms.gradient, origin_);
    homotopy_.follow();
    const In move = homotopy_.answer();
    for (Index j = 0; j < n_; ++j) {
      const Subdifferential own = terms.subdiffs[j], moved = qp_.subdiffs[j];
      next[j] = move[j] == moved.lower    ? own.lower
                : move[j] == moved.upper  ? own.upper
                : move[j] == moved.center ? own.center
                                          : clip(terms.x[j] + move[j], own.lower, own.upper);
    }
    return work + homotopy_.work();
  }

 private:
  double assemble(const Terms& terms) {
    double work = 0;
    fill(H_, 0);
    for (Index i = 0; i < length(terms.blocks); ++i) {
      const SystemBlock& block = terms.blocks[i];
      if (block.matrix) add_matrix(block, columns_, H_);
      if (block.W.diagonal.empty()) continue;
      add_gram(terms.blocks, i, columns_, assembly_, H_);
      work += gram_price(terms.blocks, i, columns_, assembly_);
    }
    for (Index j = 0; j < n_; ++j) {
      H_[j * (n_ + 1)] += terms.shift[j];
      for (Index l = 0; l < j; ++l) H_[j * n_ + l] = H_[l * n_ + j];
    }
    return work;
  }

  Index n_;
  Columns columns_;
  Assembly assembly_;
  Vec H_, origin_;
  PiecewiseQp qp_;
  Homotopy homotopy_;
};

}  // namespace

std::unique_ptr<Model> make_dense_model(std::span<const SystemBlock> blocks, Index n) {
  return std::make_unique<DenseModel>(blocks, n);
}

}  // namespace psplit
