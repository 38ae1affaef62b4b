// A function that is smooth where r > 0. It is taken at the slack s, which stays inside while r
// need not, so y = f'(s) - z.
#include "methods/interior_point/pairs.hpp"

namespace psplit {
namespace {

class PositiveBarrier final : public PairedBarrier {
 public:
  PositiveBarrier(OperatorPtr f, double factor, Index rows)
      : PairedBarrier(rows, false), f_(std::move(f)), factor_(factor) {
    degree_ = static_cast<double>(rows);
  }

  double value(In) const override { return factor_ * f_->value(first_.s); }

  void anchor(In r, Out way) const override {
    for (Index j = 0; j < m_; ++j) way[j] = greater(-r[j], 0);
  }

  void start(In r, In, double mu, const Param& lengths) override {
    for (Index j = 0; j < m_; ++j) first_.z[j] = mu / (first_.s[j] = smoothed(r[j], lengths[j]));
  }

  // With no step, the envelope is the function itself.
  void linearise(In, const Param&, Curvature& W) override {
    f_->as<ProxJacobian>()->envelope_hessian(first_.s, {0.0}, first_.s, W);
    for (Index j = 0; j < m_; ++j)
      W.diagonal[j] = factor_ * W.diagonal[j] + first_.z[j] / first_.s[j];
    weights_ = W.diagonal;
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    duals(block.dual);
    for (Index j = 0; j < m_; ++j) {
      first_.targets[j] = first_.view().target(j, aim);
      block.offset[j] =
          aim.residuals * (first_.s[j] - r[j]) + first_.targets[j] / (first_.s[j] * weights_[j]);
    }
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    for (Index j = 0; j < m_; ++j) {
      const double push = first_.targets[j] / first_.s[j];
      first_.ds[j] = (block.dual_step[j] + push) / weights_[j];
      first_.dz[j] = push - first_.z[j] / first_.s[j] * first_.ds[j];
    }
    dual_step_ = block.dual_step;
    return inverse_reach();
  }

  double resistance(In r) const override {
    return sum(
        m_, [=, s = In(first_.s), dy = In(dual_step_)](Index j) { return (s[j] - r[j]) * dy[j]; });
  }

  void duals(Out y) const override {
    f_->gradient(first_.s, y);
    for (Index j = 0; j < m_; ++j) y[j] = factor_ * y[j] - first_.z[j];
  }

  void residual(In r, Out off) const override {
    for (Index j = 0; j < m_; ++j) off[j] = r[j] - first_.s[j];
  }

 private:
  OperatorPtr f_;
  double factor_;
  Vec weights_, dual_step_;
};

}  // namespace

std::unique_ptr<Barrier> make_positive_barrier(const ConicPart& part, Index rows) {
  return std::make_unique<PositiveBarrier>(part.function, part.upper[0], rows);
}

}  // namespace psplit
