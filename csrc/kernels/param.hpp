// A weight, bound or metric that is either one number or one number per coordinate.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "kernels/types.hpp"

namespace psplit {

// Loops advance in tiles of this many elements.
inline constexpr Index kTile = 64;

class Param {
 public:
  // A scalar is stored as one tile of copies, so that one vectorised loop serves both forms.
  Param(double scalar = 1.0) : uniform_(true) { copies_.fill(scalar); }
  explicit Param(Vec values) : values_(std::move(values)), uniform_(false) {}

  bool uniform() const { return uniform_; }
  double operator[](Index j) const { return uniform_ ? copies_[0] : values_[j]; }
  const double* tile(Index begin) const {
    return uniform_ ? copies_.data() : values_.data() + begin;
  }
  // For rewriting in place: one tile if uniform.
  Out storage() { return uniform_ ? Out(copies_) : values_; }

  // The length that this fixes, or -1.
  Index size() const { return uniform_ ? -1 : length(values_); }
  double min() const { return values_.empty() ? copies_[0] : std::ranges::min(values_); }
  double max() const { return values_.empty() ? copies_[0] : std::ranges::max(values_); }

  Param pick(const Indices& keep) const {
    if (uniform_) return *this;
    Vec picked(keep.size());
    for (Index k = 0; k < length(keep); ++k) picked[k] = values_[keep[k]];
    return Param(std::move(picked));
  }

  Param times(double factor) const {
    return mapped([=](double value) { return factor * value; });
  }
  Param reciprocal() const {
    return mapped([](double value) { return 1 / value; });
  }

 private:
  Param mapped(const auto& function) const {
    if (uniform_) return function(copies_[0]);
    Vec values = values_;
    for (double& value : values) value = function(value);
    return Param(std::move(values));
  }

  Vec values_;
  bool uniform_;
  std::array<double, kTile> copies_{};
};

inline const Param kOnes{1.0};
inline const Param kZeros{0.0};

}  // namespace psplit
