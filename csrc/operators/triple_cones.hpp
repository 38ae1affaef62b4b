// What the cones in three dimensions share. Each three entries in a row are in one cone.
#pragma once

#include "kernels/triple.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {

struct Projected {
  Triple point;
  // On the curved surface: its normal, and q such that (q'b)^2 is the distance times the curvature
  // along a unit tangent b. Elsewhere both are zero.
  Triple normal{}, tangent{};
};

// The root of an increasing function between two points, by secants that are kept from stalling.
template <class Function>
double increasing_root(double low, double high, const Function& f) {
  constexpr int kMostRounds = 300;
  double below = f(low), above = f(high), width = kInf;
  if (!(below < 0 && above > 0)) return below < 0 ? high : low;
  for (int round = 0, side = 0; round < kMostRounds && high - low > 2 * kEps * std::abs(high);
       ++round) {
    double next = low - below * (high - low) / (above - below);
    const bool slow = round % 3 == 2 && high - low > std::exchange(width, high - low) / 4;
    if (slow || !(next > low && next < high)) next = (low + high) / 2;
    const double value = f(next);
    if (value == 0) return next;
    if (value < 0) {
      low = next, below = value, above /= std::exchange(side, -1) < 0 ? 2 : 1;
    } else {
      high = next, above = value, below /= std::exchange(side, 1) > 0 ? 2 : 1;
    }
  }
  return (low + high) / 2;
}

class TripleCones : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  void prox(In t, Step, Out x) const override {
    const Index count = length(t) / 3, shards = shard_count(count * kConeCost, kVectorGrain);
    copy(t.subspan(3 * count), x.subspan(3 * count));
    run_tasks(shards, [&](Index s) {
      const Range range = shard(count, shards, s);
      for (Index k = range.begin; k < range.end; ++k)
        std::ranges::copy(projected(t, k).point, &x[3 * k]);
    });
  }

  // Rigid along the normal, free along the ray, and in between across both.
  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    fill(W.diagonal, 0);
    for (Index k = 0; k < length(t) / 3; ++k) {
      const auto [p, normal, tangent] = projected(t, k);
      const Triple n = unit(normal), a = unit(p);
      const Triple b = unit(cross(n, a));
      const double weighted_square = square(dot(tangent, b));
      const double across = weighted_square < kInf ? weighted_square / (1 + weighted_square) : 1;
      for (Index j = 0; j < 3 && n == Triple{}; ++j)
        W.diagonal[3 * k + j] = p[j] == t[3 * k + j] && p != Triple{} ? 0 : 1 / step[0];
      for (const auto& [direction, share] : {std::pair{n, 1.0}, {b, across}}) {
        for (Index j = 0; j < 3; ++j)
          W.updates.add(3 * k + j, std::sqrt(share / step[0]) * direction[j]);
        W.updates.end_row();
      }
    }
  }

  void to_dual_domain(Out y) const override { project_on_polar(*this, y); }
  double minorant(In y, In v) const override { return psplit::dot(y, v); }
  double cost(Index n) const override { return static_cast<double>(n * kConeCost); }

 protected:
  TripleCones() : OperatorWith({.constraint = true, .nonnegative = true}) { need_size(3); }

  // Of cone k, for a point whose largest entry is from one to two.
  virtual Projected project(const Triple& v, Index k) const = 0;

 private:
  static constexpr Index kConeCost = 500;  // for each entry

  static Triple unit(const Triple& a) {
    const double size = std::hypot(a[0], a[1], a[2]);
    return size > 0 ? Triple{a[0] / size, a[1] / size, a[2] / size} : Triple{};
  }

  Projected projected(In t, Index k) const {
    Triple v{t[3 * k], t[3 * k + 1], t[3 * k + 2]};
    if (!std::isfinite(v[0] + v[1] + v[2])) return {{NAN, NAN, NAN}};
    int exponent = 0;
    std::frexp(std::max({std::abs(v[0]), std::abs(v[1]), std::abs(v[2])}), &exponent);
    for (double& entry : v) entry = std::ldexp(entry, 1 - exponent);
    Projected found = project(v, k);
    for (double& entry : found.point) entry = std::ldexp(entry, exponent - 1);
    return found;
  }
};

}  // namespace psplit
