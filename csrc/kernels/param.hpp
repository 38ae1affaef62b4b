// A weight, bound or metric that is either one number or one number per coordinate.
#pragma once

#include <algorithm>
#include <utility>

#include "kernels/types.hpp"

namespace psplit {

// Loops advance in tiles of this many elements.
inline constexpr Index kTile = 64;

class Param {
 public:
  // A scalar is stored as one tile of copies, so that one vectorised loop serves both forms.
  Param(double scalar = 1.0) : values_(kTile, scalar), uniform_(true) {}
  explicit Param(Vec values) : values_(std::move(values)), uniform_(false) {}

  bool uniform() const { return uniform_; }
  double operator[](Index j) const { return values_[uniform_ ? 0 : j]; }
  const double* tile(Index begin) const { return values_.data() + (uniform_ ? 0 : begin); }

  // For rewriting in place: one tile if uniform.
  Out storage() { return values_; }

  // The length that this fixes, or -1.
  Index size() const { return uniform_ ? -1 : length(values_); }
  double min() const { return uniform_ || values_.empty() ? first() : std::ranges::min(values_); }
  double max() const { return uniform_ || values_.empty() ? first() : std::ranges::max(values_); }

  Param pick(const Indices& keep) const {
    if (uniform_) return *this;
    Vec picked(keep.size());
    for (Index k = 0; k < length(keep); ++k) picked[k] = values_[keep[k]];
    return Param(std::move(picked));
  }

  Param times(double factor) const {
    Param scaled = *this;
    for (double& value : scaled.values_) value *= factor;
    return scaled;
  }

  Param reciprocal() const {
    Param inverse = *this;
    for (double& value : inverse.values_) value = 1 / value;
    return inverse;
  }

 private:
  double first() const { return values_.empty() ? 0 : values_[0]; }

  Vec values_;
  bool uniform_;
};

inline const Param kOnes{1.0};
inline const Param kZeros{0.0};

}  // namespace psplit
