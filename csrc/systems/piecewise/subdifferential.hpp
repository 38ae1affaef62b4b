// The subdifferential of a convex, piecewise linear function of one variable with at most one kink.
#pragma once

#include <utility>

#include "kernels/types.hpp"

namespace psplit {

// On lower <= z <= upper, the slope is `left` below the center and `right` above it.
struct Subdifferential {
  double lower = -kInf, center = 0, upper = kInf, left = 0, right = 0;

  // That of the multiplier of low <= v <= high.
  static Subdifferential of_bounds(double low, double high) {
    const bool floored = low > -kInf, capped = high < kInf;
    const double left = floored ? low : capped ? high : 0;
    return {floored ? -kInf : 0, 0, capped ? kInf : 0, left, capped ? high : left};
  }

  double slope_below(double z) const { return z <= lower ? -kInf : z > center ? right : left; }
  double slope_above(double z) const { return z >= upper ? kInf : z >= center ? right : left; }
  double nearest_slope(double z, double w) const { return clip(w, slope_below(z), slope_above(z)); }

  double prox(double t, double step) const {
    return clip(clip(center, t - step * right, t - step * left), lower, upper);
  }
  double value(double z) const { return greater(left * (z - center), right * (z - center)); }

  bool is_kinked() const { return left < right && lower < center && center < upper; }
  bool is_corner(double z) const { return slope_below(z) < slope_above(z); }
  double corner_below(double z) const { return is_kinked() && z > center ? center : lower; }
  double corner_above(double z) const { return is_kinked() && z < center ? center : upper; }
};

// Held by fields, so that loops over them vectorise.
class Subdifferentials {
 public:
  struct View {
    const double* fields;
    Index size;
    Subdifferential operator[](Index i) const {
      return {fields[i], fields[size + i], fields[2 * size + i], fields[3 * size + i],
              fields[4 * size + i]};
    }
  };

  Index size() const { return size_; }
  void resize(Index size) { fields_.resize(5 * (size_ = size)); }
  View view() const { return {fields_.data(), size_}; }
  Subdifferential operator[](Index i) const { return view()[i]; }

  // In the order of those of a Subdifferential.
  Out field(Index k) { return Out(fields_).subspan(k * size_, size_); }

  void set(Index i, const Subdifferential& own) {
    for (const double field : {own.lower, own.center, own.upper, own.left, own.right})
      fields_[std::exchange(i, i + size_)] = field;
  }

 private:
  Vec fields_;
  Index size_ = 0;
};

}  // namespace psplit
