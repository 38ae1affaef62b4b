// Nonnegative slacks with their multipliers, and a direction for both.
#pragma once

#include "kernels/loops.hpp"
#include "methods/multipliers/barrier.hpp"

namespace psplit {

// A pair that is absent has s = 1 and z = 0, and never moves.
struct Pairs {
  struct View {
    double *s, *z, *ds, *dz, *second;

    double target(Index j, const Aim& aim) const {
      return z[j] > 0 ? aim.mu - aim.products * s[j] * z[j] - aim.correction * second[j] : 0;
    }
    double weight(Index j, double regularisation) const {
      return z[j] / (s[j] + regularisation * z[j]);
    }
    double over_z(Index j, double a) const { return z[j] > 0 ? a / z[j] : 0; }

    // Sets the direction from that of z, given the target of the product.
    void follow(Index j, double change, double target) const {
      dz[j] = z[j] > 0 ? change : 0;
      ds[j] = over_z(j, target - s[j] * change);
    }

    // The inverses of the longest steps that keep s and z positive.
    std::array<double, 2> inverse_reach(Index j) const {
      return {-ds[j] / s[j], over_z(j, -dz[j])};
    }
  };

  explicit Pairs(Index n) : s(n, 1.0), z(n), ds(n), dz(n), second(n), targets(n) {}

  View view() const {
    auto& self = const_cast<Pairs&>(*this);
    return {self.s.data(), self.z.data(), self.ds.data(), self.dz.data(), self.second.data()};
  }

  StepLengths inverse_reach() const {
    const auto [primal, dual] =
        largest(length(s), [p = view()](Index j) { return p.inverse_reach(j); });
    return {primal, dual};
  }

  double products_after(StepLengths steps) const {
    return sum(length(s), [=, p = view()](Index j) {
      return (p.s[j] + steps.primal * p.ds[j]) * (p.z[j] + steps.dual * p.dz[j]);
    });
  }

  void move(StepLengths steps) {
    each(length(s), [=, p = view()](Index j) {
      p.s[j] += steps.primal * p.ds[j];
      p.z[j] += steps.dual * p.dz[j];
    });
  }

  Vec s, z, ds, dz, second, targets;
};

// A barrier with two pairs for each row, and perhaps one for a sum over the rows.
class PairedBarrier : public Barrier {
 public:
  double degree() const final { return degree_; }

  double products_after(StepLengths steps) const final {
    return first_.products_after(steps) + second_.products_after(steps) +
           total_.products_after(steps);
  }

  void keep_second_order() final {
    for (Pairs* pairs : {&first_, &second_, &total_})
      each(length(pairs->s), [p = pairs->view()](Index j) { p.second[j] = p.ds[j] * p.dz[j]; });
  }

  void move(StepLengths steps) override {
    for (Pairs* pairs : {&first_, &second_, &total_}) pairs->move(steps);
  }

 protected:
  PairedBarrier(Index rows, bool summed) : m_(rows), first_(rows), second_(rows), total_(summed) {}

  StepLengths inverse_reach() const {
    StepLengths most{0, 0};
    for (const Pairs* pairs : {&first_, &second_, &total_}) {
      const StepLengths own = pairs->inverse_reach();
      most = {greater(most.primal, own.primal), greater(most.dual, own.dual)};
    }
    return most;
  }

  Index m_;
  Pairs first_, second_, total_;
  double degree_ = 0;
};

}  // namespace psplit
