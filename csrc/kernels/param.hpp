// A weight, bound or metric that is either one number or one number per coordinate.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <memory>
#include <utility>

#include "kernels/types.hpp"

namespace psplit {

// Loops advance in tiles of this many elements.
inline constexpr Index kTile = 64;

// Keeps borrowed memory alive.
using Owner = std::shared_ptr<const void>;

// Numbers that are read where they lie.
struct Borrowed {
  In values;
  Owner owner;
};

class Param {
 public:
  // A scalar is stored as one tile of copies, so that one vectorised loop serves both forms.
  Param(double scalar = 1.0) : uniform_(true) { copies_.fill(scalar); }
  explicit Param(Vec values) : own_(std::move(values)), uniform_(false) {}
  explicit Param(Borrowed values) : borrowed_(std::move(values)), uniform_(false) {}

  // One number, if the values are all the same.
  static Param compact(In values) {
    const bool same = std::ranges::adjacent_find(values, std::not_equal_to<>()) == values.end();
    return same && !values.empty() ? Param(values[0]) : Param(Vec(values.begin(), values.end()));
  }

  bool uniform() const { return uniform_; }
  double operator[](Index j) const { return uniform_ ? copies_[0] : values()[j]; }
  const double* tile(Index begin) const {
    return uniform_ ? copies_.data() : values().data() + begin;
  }
  // For rewriting in place, unless it is borrowed: one tile if uniform.
  Out storage() { return uniform_ ? Out(copies_) : own_; }

  // The length that this fixes, or -1.
  Index size() const { return uniform_ ? -1 : length(values()); }
  double min() const { return values().empty() ? copies_[0] : std::ranges::min(values()); }
  double max() const { return values().empty() ? copies_[0] : std::ranges::max(values()); }

  // For positive values: the one number that is nearest to all in ratio.
  double middle() const { return std::sqrt(min() * max()); }

  Param pick(const Indices& keep) const {
    if (uniform_) return *this;
    Vec picked(keep.size());
    for (Index k = 0; k < length(keep); ++k) picked[k] = values()[keep[k]];
    return Param(std::move(picked));
  }

  Param times(double factor) const {
    return mapped([=](double value) { return factor * value; });
  }
  Param reciprocal() const {
    return mapped([](double value) { return 1 / value; });
  }

 private:
  In values() const { return own_.empty() ? borrowed_.values : In(own_); }

  Param mapped(const auto& function) const {
    if (uniform_) return function(copies_[0]);
    Vec result(values().size());
    std::ranges::transform(values(), result.begin(), function);
    return Param(std::move(result));
  }

  Vec own_;
  Borrowed borrowed_;
  bool uniform_;
  std::array<double, kTile> copies_{};
};

inline const Param kOnes{1.0};
inline const Param kZeros{0.0};

}  // namespace psplit
