// Scalar functions written so that loops over them vectorise.
#pragma once

#include <bit>
#include <cmath>

#include "kernels/types.hpp"

namespace psplit {

// Moves t towards zero by k; the zeros are exact.
constexpr double shrink(double t, double k) { return t - clip(t, -k, k); }

// exp(x) for x <= 0, within two units in the last place; zero below -708.
inline double exp_negative(double x) {
  constexpr double kRound = 0x1.8p52;  // adding this leaves the nearest integer in the low bits
  const double bounded = x < -708 ? -708 : x;
  const double shifted = bounded * 0x1.71547652b82fep0 + kRound;
  const double k = shifted - kRound;
  const double r = bounded - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;  // k log 2
  double series = 1;
#pragma GCC unroll 13
  for (int degree = 13; degree > 0; --degree) series = 1 + series * (r * (1.0 / degree));
  const double power = std::bit_cast<double>((std::bit_cast<std::uint64_t>(shifted) + 1023) << 52);
  return x < -708 ? 0 : series * power;
}

inline double sigmoid(double x) {
  const double e = exp_negative(-std::abs(x));
  return (x >= 0 ? 1 : e) / (1 + e);
}

// The w > 0 with w + log w = z (Wright's omega), by Newton's method.
inline double wright_omega(double z) {
  if (z < -40) return std::exp(z);
  double w = z < 1 ? std::log1p(std::exp(z)) / 1.3 : z - std::log(z);
  for (int round = 0; round < 20; ++round) {
    const double change = (z - w - std::log(w)) / (1 + w);
    w += w * change;
    if (!(std::abs(change) > 1e-9)) break;
  }
  return w;
}

// The curvature of the Moreau envelope of a function of curvature h, which may be 0 or infinite.
constexpr double envelope_curvature(double step, double h) { return 1 / (step + 1 / h); }

// The root in [low, high] of an increasing function; f(x) returns its value and slope.
// Newton's method, with bisection wherever that leaves the bracket or fails to halve its step.
template <class F>
double increasing_root(const F& f, double low, double high, double x) {
  double last_step = kInf;
  for (int round = 0; round < 2200; ++round) {
    const auto [value, slope] = f(x);
    if (value == 0 || std::isnan(value)) break;
    (value < 0 ? low : high) = x;
    double next = x - value / slope;
    if (std::isfinite(slope) && std::abs(next - x) <= kEps * std::abs(x)) return next;
    if (!(next > low && next < high && 2 * std::abs(next - x) < last_step))
      next = low / 2 + high / 2;
    if (next == x) break;
    last_step = std::abs(next - x);
    x = next;
  }
  return x;
}

}  // namespace psplit
