// lower <= r <= upper, with a slack for each side, and y = z_upper - z_lower. An equality has no
// slack, and is held by the method of multipliers. The max-norm is the same with the bounds at
// -t and t, where t moves too.
#include "kernels/vector.hpp"
#include "methods/interior_point/pairs.hpp"

namespace psplit {
namespace {

class BoundsBarrier : public PairedBarrier {
 public:
  BoundsBarrier(Param lower, Param upper, Index rows)
      : PairedBarrier(rows, false),
        lower_(std::move(lower)),
        upper_(std::move(upper)),
        free_(rows),
        free_change_(rows),
        w1_(rows),
        w2_(rows),
        apart_(rows) {
    for (Index j = 0; j < m_; ++j) {
      if (lower_[j] < upper_[j]) degree_ += (lower_[j] > -kInf) + (upper_[j] < kInf);
    }
  }

  void anchor(In r, Out way) const override {
    for (Index j = 0; j < m_; ++j) way[j] = clip(r[j], lower_[j], upper_[j]) - r[j];
  }

  void natural_sizes(In r, Out slack, Out) const override {
    for (Index j = 0; j < m_; ++j) {
      const double below = r[j] - lower_[j], above = upper_[j] - r[j];
      slack[j] = greater(below < kInf ? below : 0, above < kInf ? above : 0);
    }
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    for (Index j = 0; j < m_; ++j) {
      if (lower_[j] == upper_[j]) {
        free_[j] = y[j];
        continue;
      }
      const double move = square(lengths[j]) / mu * y[j];
      if (lower_[j] > -kInf)
        first_.z[j] = mu / (first_.s[j] = smoothed(r[j] - lower_[j] + lesser(move, 0), lengths[j]));
      if (upper_[j] < kInf)
        second_.z[j] =
            mu / (second_.s[j] = smoothed(upper_[j] - r[j] - greater(move, 0), lengths[j]));
    }
  }

  void linearise(In, const Param& regularisation, Curvature& W) override {
    const auto weigh = [a = first_.view(), b = second_.view(), w1 = Out(w1_), w2 = Out(w2_),
                        w = Out(W.diagonal)](Index j, double l, double u, double g) {
      w1[j] = a.weight(j, g), w2[j] = b.weight(j, g);
      w[j] = l == u ? 1 / g : w1[j] + w2[j];
    };
    each(m_, weigh, lower_, upper_, regularisation);
  }

  // Alone, the sides would give dz_1 = -w_1 (da - e_1) and dz_2 = w_2 (da - e_2).
  void aim(In r, const Aim& aim, SystemBlock& block) override {
    const auto find = [=, a = first_.view(), b = second_.view(), c1 = Out(first_.targets),
                       c2 = Out(second_.targets), w1 = In(w1_), w2 = In(w2_), apart = Out(apart_),
                       e = Out(block.offset)](Index j, double l, double u) {
      c1[j] = a.target(j, aim), c2[j] = b.target(j, aim);
      const double e1 = a.z[j] > 0 ? c1[j] / a.z[j] - aim.residuals * (r[j] - l - a.s[j]) : 0;
      const double e2 = b.z[j] > 0 ? aim.residuals * (u - r[j] - b.s[j]) - c2[j] / b.z[j] : 0;
      const double w = w1[j] + w2[j], inverse = w > 0 ? 1 / w : 0;
      e[j] = l == u ? aim.residuals * (l - r[j]) : (w1[j] * e1 + w2[j] * e2) * inverse;
      apart[j] = w1[j] * w2[j] * (e2 - e1) * inverse;
    };
    each(m_, find, lower_, upper_);
    duals(block.dual);
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    return split(block.dual_step, 0);
  }

  double resistance(In r) const override {
    const auto term = [=, a = first_.view(), b = second_.view(), free = In(free_change_)](
                          Index j, double l, double u) {
      return (a.z[j] > 0 ? (r[j] - l - a.s[j]) * a.dz[j] : 0) +
             (b.z[j] > 0 ? (u - r[j] - b.s[j]) * b.dz[j] : 0) + (l == u ? (l - r[j]) * free[j] : 0);
    };
    return sum(m_, term, lower_, upper_);
  }

  void move(StepLengths steps) override {
    PairedBarrier::move(steps);
    add_scaled(steps.dual, free_change_, free_);
  }

  void duals(Out y) const override {
    each(m_, [=, z1 = In(first_.z), z2 = In(second_.z), free = In(free_)](Index j) {
      y[j] = free[j] + z2[j] - z1[j];
    });
  }

  void residual(In r, Out off) const override {
    const auto find = [=, a = first_.view(), b = second_.view()](Index j, double l, double u) {
      const double below = a.z[j] > 0 ? std::abs(r[j] - l - a.s[j]) - kEps * a.s[j] : 0;
      const double above = b.z[j] > 0 ? std::abs(u - r[j] - b.s[j]) - kEps * b.s[j] : 0;
      off[j] = l == u ? r[j] - l : greater(greater(below, above), 0);
    };
    each(m_, find, lower_, upper_);
  }

 protected:
  // Shares the change in y between the sides, which also both move out by `widening`.
  StepLengths split(In change, double widening) {
    const auto share = [=, a = first_.view(), b = second_.view(), c1 = In(first_.targets),
                        c2 = In(second_.targets), w1 = In(w1_), w2 = In(w2_), apart = In(apart_),
                        free = Out(free_change_)](Index j, double l, double u) {
      const double w = w1[j] + w2[j], unit = w > 0 ? change[j] / w : 0;
      a.follow(j, -w1[j] * (unit + widening) - apart[j], c1[j]);
      b.follow(j, w2[j] * (unit - widening) - apart[j], c2[j]);
      free[j] = l == u ? change[j] : 0;
    };
    each(m_, share, lower_, upper_);
    return inverse_reach();
  }

  Param lower_, upper_;
  Vec free_, free_change_;  // the duals of the equalities
  Vec w1_, w2_, apart_;
};

class MaxNormBarrier final : public BoundsBarrier {
 public:
  MaxNormBarrier(double weight, Index rows)
      : BoundsBarrier(-1.0, 1.0, rows), weight_(weight), plain_step_(rows) {}

  double value(In r) const override { return weight_ * max_abs(r); }
  void anchor(In r, Out way) const override {
    for (Index j = 0; j < m_; ++j) way[j] = -r[j];
  }

  void natural_sizes(In r, Out slack, Out dual) const override {
    fill(slack, max_abs(r)), fill(dual, weight_ / static_cast<double>(m_));
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    const double length = std::min(degree_ * mu / weight_, lengths.max());
    set_width(max_abs(r) + length);
    BoundsBarrier::start(r, y, mu, length);
  }

  void linearise(In r, const Param&, Curvature& W) override {
    BoundsBarrier::linearise(r, kZeros, W);
    W.clear_corrections();
    W.damping = {0};
    total_weight_ = 0;
    for (Index j = 0; j < m_; ++j) {
      W.downdates.add(j, tilt(j) / W.diagonal[j]);
      W.damping[0] += 4 * w1_[j] * w2_[j] / W.diagonal[j];
      total_weight_ += W.diagonal[j];
    }
    W.downdates.end_row();
  }

  // The multipliers must add up to the weight, which fixes the change in t.
  void aim(In r, const Aim& aim, SystemBlock& block) override {
    BoundsBarrier::aim(r, aim, block);
    excess_ = aim.residuals * overweight() -
              2 * sum(m_, [apart = In(apart_)](Index j) { return apart[j]; });
    for (Index j = 0; j < m_; ++j) block.dual[j] -= tilt(j) * excess_ / total_weight_;
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    double along = 0;
    for (Index j = 0; j < m_; ++j)
      along += tilt(j) * (block.G_dx[j] - block.offset[j]) / total_weight_;
    for (Index j = 0; j < m_; ++j) plain_step_[j] = block.dual_step[j] + tilt(j) * along;
    return split(plain_step_, widening_ = along + excess_ / total_weight_);
  }

  double resistance(In r) const override {
    return BoundsBarrier::resistance(r) - overweight() * widening_;
  }

  void move(StepLengths steps) override {
    BoundsBarrier::move(steps);
    set_width(upper_[0] + steps.primal * widening_);
  }

 private:
  double overweight() const { return l1_norm(first_.z) + l1_norm(second_.z) - weight_; }
  double tilt(Index j) const { return w2_[j] - w1_[j]; }
  void set_width(double t) { lower_ = -t, upper_ = t; }

  double weight_, total_weight_ = 0, excess_ = 0, widening_ = 0;
  Vec plain_step_;
};

}  // namespace

std::unique_ptr<Barrier> make_bounds_barrier(const ConicPart& part, Index rows) {
  if (part.kind == ConicPart::Kind::max_norm)
    return std::make_unique<MaxNormBarrier>(part.upper[0], rows);
  return std::make_unique<BoundsBarrier>(part.lower, part.upper, rows);
}

}  // namespace psplit
