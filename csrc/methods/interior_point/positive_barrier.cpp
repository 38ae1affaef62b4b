// A function that is smooth where r > 0. It is taken at the slack s, which stays inside while r
// need not, so y = f'(s) - z.
#include "kernels/vector.hpp"
#include "methods/interior_point/pairs.hpp"

namespace psplit {
namespace {

// A curvature that goes as a power of s beyond this, a logarithm's, may change only so much in a
// step. Otherwise the slope would be far from the one that the direction was made for.
constexpr double kGentlePower = 2.1, kMostCurvatureChange = 100;

class PositiveBarrier final : public PairedBarrier {
 public:
  PositiveBarrier(OperatorPtr f, double factor, Index rows)
      : PairedBarrier(rows, false), f_(std::move(f)), factor_(factor) {
    degree_ = static_cast<double>(rows);
    std::array<Curvature, 2> at;
    for (const int k : {0, 1}) {
      const Vec s(rows, k + 1.0);
      at[k].diagonal.resize(rows);
      f_->as<ProxJacobian>()->envelope_hessian(s, {0.0}, s, at[k]);
    }
    const double power = std::log2(ratio(max_abs(at[1].diagonal), max_abs(at[0].diagonal)));
    if (std::isfinite(power) && std::abs(power) > kGentlePower) {
      const double factor = std::pow(kMostCurvatureChange, 1 / std::abs(power));
      most_fall_ = 1 - 1 / factor, most_rise_ = power > 0 ? factor - 1 : kInf;
    }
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
    const auto excess = [s = In(first_.s), ds = In(first_.ds), this](Index j) {
      return greater(-ds[j] / most_fall_, ds[j] / most_rise_) / s[j];
    };
    return {largest(m_, excess), inverse_reach().dual};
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
  double most_fall_ = 1, most_rise_ = kInf;  // of s in one step, as shares of it
  Vec weights_, dual_step_;
};

}  // namespace

std::unique_ptr<Barrier> make_positive_barrier(const ConicPart& part, Index rows) {
  return std::make_unique<PositiveBarrier>(part.function, part.upper[0], rows);
}

}  // namespace psplit
