// The vocabulary shared by every layer.
#pragma once

#include <cstdint>
#include <iterator>
#include <limits>
#include <span>
#include <stdexcept>
#include <string>
#include <vector>

namespace psplit {

using Index = std::int64_t;
using Vec = std::vector<double>;
using Indices = std::vector<Index>;
using In = std::span<const double>;
using Out = std::span<double>;

inline constexpr double kInf = std::numeric_limits<double>::infinity();
inline constexpr double kEps = std::numeric_limits<double>::epsilon();

template <class Range>
constexpr Index length(const Range& range) {
  return static_cast<Index>(std::size(range));
}

// By value and branch-free, so that loops over them vectorise.
constexpr double square(double a) { return a * a; }
constexpr double lesser(double a, double b) { return a < b ? a : b; }
constexpr double greater(double a, double b) { return a > b ? a : b; }
constexpr double clip(double a, double low, double high) { return lesser(greater(a, low), high); }

// a / b for sizes, where 0 / 0 means that nothing is left to reduce.
constexpr double ratio(double a, double b) { return a == 0 ? 0 : a / b; }

// Reaches Python as ValueError.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline constexpr Index kVolumeLimit = 1LL << 53;  // below this, a double counts exactly

// The number of elements of an array of this shape.
inline Index volume(const Indices& shape) {
  Index product = 1;
  for (const Index extent : shape) {
    require(
        extent >= 0 && !__builtin_mul_overflow(product, extent, &product) && product < kVolumeLimit,
        "a shape is out of range");
  }
  return product;
}

}  // namespace psplit
