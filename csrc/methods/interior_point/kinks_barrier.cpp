// max(lower r, upper r), with r = u - v + smoothing y for two slacks whose multipliers are upper -
// y and y - lower. The L1 ball is the same with slopes of -lambda and lambda, where lambda is the
// multiplier of sum (u + v) <= radius.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/interior_point/pairs.hpp"

namespace psplit {
namespace {

constexpr double kHugeRatio = 1e100;  // its square swamps 1, and that of a larger may overflow

class KinksBarrier : public PairedBarrier {
 public:
  KinksBarrier(Param lower, Param upper, Param smoothing, Index rows, bool summed = false)
      : PairedBarrier(rows, summed),
        lower_(std::move(lower)),
        upper_(std::move(upper)),
        smoothing_(std::move(smoothing)) {
    for (Index j = 0; j < m_; ++j) degree_ += 2 * (lower_[j] < upper_[j]);
    degree_ += summed;
  }

  double value(In r) const override {
    const auto term = [=](Index j, double l, double u, double g) {
      const double y = g > 0 ? clip(r[j] / g, l, u) : r[j] > 0 ? u : l;
      return y * (r[j] - g * y / 2);
    };
    return sum(m_, term, lower_, upper_, smoothing_);
  }

  void anchor(In r, Out way) const override {
    for (Index j = 0; j < m_; ++j) way[j] = lower_[j] < upper_[j] ? -r[j] : 0;
  }

  void natural_sizes(In r, Out slack, Out dual) const override {
    for (Index j = 0; j < m_; ++j) slack[j] = std::abs(r[j]), dual[j] = (upper_[j] - lower_[j]) / 2;
  }

  // On the central path, as far beyond r as gives about the dual y.
  void start(In r, In y, double mu, const Param& lengths) override {
    for (Index j = 0; j < m_; ++j) {
      const double width = upper_[j] - lower_[j];
      if (width == 0) continue;
      const double margin = lesser(mu / lengths[j], width / 2),
                   below = clip(y[j] - lower_[j], margin, width - margin);
      const double at = r[j] - smoothing_[j] * (lower_[j] + below) +
                        mu / greater(width - below, margin) - mu / below;
      const double unit = mu / width, k = std::abs(at) / (2 * unit);
      const double root = k + (k < kHugeRatio ? std::sqrt(1 + k * k) : k),
                   near = unit * (1 + 1 / root), far = unit * (1 + root);
      first_.z[j] = mu / (first_.s[j] = at > 0 ? far : near);
      second_.z[j] = mu / (second_.s[j] = at > 0 ? near : far);
    }
  }

  void linearise(In, const Param&, Curvature& W) override {
    const auto weigh = [a = first_.view(), b = second_.view(), w = Out(W.diagonal)](Index j,
                                                                                    double g) {
      const double both = a.z[j] * b.z[j];
      w[j] = a.z[j] > 0 ? both / (a.s[j] * b.z[j] + b.s[j] * a.z[j] + g * both) : 0;
    };
    each(m_, weigh, smoothing_);
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    duals(block.dual);
    const auto find = [=, a = first_.view(), b = second_.view(), c1 = Out(first_.targets),
                       c2 = Out(second_.targets), e = Out(block.offset),
                       y = In(block.dual)](Index j, double g) {
      c1[j] = a.target(j, aim), c2[j] = b.target(j, aim);
      e[j] = a.over_z(j, c1[j]) - b.over_z(j, c2[j]) -
             aim.residuals * (r[j] - g * y[j] - (a.s[j] - b.s[j]));
    };
    each(m_, find, smoothing_);
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    const auto find = [a = first_.view(), b = second_.view(), c1 = In(first_.targets),
                       c2 = In(second_.targets), change = In(block.dual_step)](Index j) {
      a.follow(j, -change[j], c1[j]);
      b.follow(j, change[j], c2[j]);
      const auto of_a = a.inverse_reach(j), of_b = b.inverse_reach(j);
      return std::array{greater(of_a[0], of_b[0]), greater(of_a[1], of_b[1])};
    };
    const auto [primal, dual] = largest(m_, find);
    return {primal, dual};
  }

  double resistance(In r) const override {
    const Scratch off(m_);
    KinksBarrier::residual(r, off);
    return sum(m_, [off = off.view(), a = first_.view(), b = second_.view()](Index j) {
      return off[j] * (a.dz[j] - b.dz[j]) / 2;
    });
  }

  // From the nearer slope, so that y is inside them despite rounding.
  void duals(Out y) const override {
    const auto find = [=, z1 = In(first_.z), z2 = In(second_.z)](Index j, double l, double u) {
      y[j] = z1[j] < z2[j] ? u - z1[j] : l + z2[j];
    };
    each(m_, find, lower_, upper_);
  }

  void residual(In r, Out off) const override {
    duals(off);
    const auto find = [=, a = first_.view(), b = second_.view()](Index j, double g) {
      off[j] = a.z[j] > 0 ? r[j] - g * off[j] - (a.s[j] - b.s[j]) : 0;
    };
    each(m_, find, smoothing_);
  }

 protected:
  Param lower_, upper_, smoothing_;
};

class L1BallBarrier final : public KinksBarrier {
 public:
  L1BallBarrier(double radius, Index rows)
      : KinksBarrier(-1.0, 1.0, 0.0, rows, true), radius_(radius), tilt_(rows), weights_(rows) {}

  double value(In) const override { return 0; }

  void anchor(In r, Out way) const override {
    const double size = l1_norm(r.first(m_));
    for (Index j = 0; j < m_; ++j) way[j] = size > radius_ ? (radius_ / size - 1) * r[j] : 0;
  }

  void natural_sizes(In, Out slack, Out) const override {
    fill(slack, radius_ / static_cast<double>(m_));
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    double length = 0;
    for (Index j = 0; j < m_; ++j) length += lengths[j] / static_cast<double>(m_);
    const double slack =
        greater(radius_ - l1_norm(r), 0) / degree_ - square(length) / mu * max_abs(y);
    total_.z[0] = mu / (total_.s[0] = smoothed(slack, length));
    set_slopes();
    KinksBarrier::start(r, y, mu, lengths);
  }

  void linearise(In r, const Param& regularisation, Curvature& W) override {
    KinksBarrier::linearise(r, regularisation, W);
    compliance_ = total_.s[0] / total_.z[0];
    for (Index j = 0; j < m_; ++j) {
      const double A = first_.s[j] / first_.z[j], B = second_.s[j] / second_.z[j];
      tilt_[j] = (A - B) * W.diagonal[j];
      compliance_ += 4 * A * B * W.diagonal[j];
    }
    weights_ = W.diagonal;
    W.clear_corrections();
    for (Index j = 0; j < m_; ++j) W.updates.add(j, tilt_[j] / std::sqrt(compliance_));
    W.updates.end_row();
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    KinksBarrier::aim(r, aim, block);
    total_.targets[0] = total_.view().target(0, aim);
    double excess = aim.residuals * overflow() + total_.targets[0] / total_.z[0];
    for (Index j = 0; j < m_; ++j)
      excess += first_.targets[j] / first_.z[j] + second_.targets[j] / second_.z[j];
    // The excess enters by the offsets. As a change of the duals it would be huge, and cancel.
    double spread = compliance_;
    for (Index j = 0; j < m_; ++j) spread += square(tilt_[j]) / weights_[j];
    steepening_ = excess / spread;
    for (Index j = 0; j < m_; ++j) block.offset[j] -= steepening_ * tilt_[j] / weights_[j];
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    // The system's own dual step has the digits that a sum over the moves would lose.
    double along = 0;
    for (Index j = 0; j < m_; ++j)
      along += tilt_[j] * (block.dual_step[j] - weights_[j] * (block.G_dx[j] - block.offset[j]));
    const double steepening = steepening_ + ratio(along, dot(tilt_, tilt_));
    total_.view().follow(0, steepening, total_.targets[0]);
    // dz is the steepening times 1 -+ tilt, which is written so that it does not cancel.
    for (Index j = 0; j < m_; ++j) {
      const double moved = block.G_dx[j] - block.offset[j] - steepening_ * tilt_[j] / weights_[j];
      first_.view().follow(j, weights_[j] * (2 * steepening * second_.s[j] / second_.z[j] - moved),
                           first_.targets[j]);
      second_.view().follow(j, weights_[j] * (2 * steepening * first_.s[j] / first_.z[j] + moved),
                            second_.targets[j]);
    }
    return inverse_reach();
  }

  double resistance(In r) const override {
    return KinksBarrier::resistance(r) - overflow() * total_.dz[0];
  }

  void move(StepLengths steps) override {
    KinksBarrier::move(steps);
    set_slopes();
  }

  void residual(In r, Out off) const override {
    KinksBarrier::residual(r, off);
    const double share = std::abs(overflow()) / static_cast<double>(m_);
    for (double& entry : off) entry = std::abs(entry) + share;
  }

 private:
  void set_slopes() { lower_ = -total_.z[0], upper_ = total_.z[0]; }
  double overflow() const {
    return sum(m_, [u = In(first_.s), v = In(second_.s)](Index j) { return u[j] + v[j]; }) +
           total_.s[0] - radius_;
  }

  double radius_, compliance_ = 0;
  double steepening_ = 0;  // the part of the change in lambda that the offsets hold
  Vec tilt_, weights_;
};

}  // namespace

std::unique_ptr<Barrier> make_kinks_barrier(const ConicPart& part, Index rows) {
  if (part.kind == ConicPart::Kind::l1_ball)
    return std::make_unique<L1BallBarrier>(part.upper[0], rows);
  return std::make_unique<KinksBarrier>(part.lower, part.upper, part.smoothing, rows);
}

}  // namespace psplit
