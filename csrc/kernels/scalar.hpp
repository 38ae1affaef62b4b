// Scalar functions written so that loops over them vectorise.
#pragma once

#include <bit>
#include <cmath>

#include "kernels/types.hpp"

namespace psplit {

inline constexpr double kLeastExponent = -708;  // below this, exp is about to be subnormal

// Newton's method squares its error, so after a relative step this small only rounding is left.
inline constexpr double kLastNewtonStep = 1e-9;
inline constexpr int kMostNewtonRounds = 100;  // a safeguard, for searches that rise to their root
inline constexpr int kMostBisections = 2200;   // enough to cross the whole range of doubles

// Moves t towards zero by k; the zeros are exact.
constexpr double shrink(double t, double k) { return t - clip(t, -k, k); }

// A number in [0, 1) for each index. Multiples of the golden ratio spread evenly, so a sample drawn
// by them does not suffer from the order of the data.
inline double evenly_spread(Index k) {
  const std::uint64_t turn = static_cast<std::uint64_t>(k) * 0x9E3779B97F4A7C15ULL;
  return std::bit_cast<double>(turn >> 12 | 0x3ff0000000000000) - 1;
}

// exp(x) for x <= 0, within two units in the last place; zero below kLeastExponent.
inline double exp_negative(double x) {
  constexpr double kRound = 0x1.8p52;  // adding this leaves the nearest integer in the low bits
  const double bounded = x < kLeastExponent ? kLeastExponent : x;
  const double shifted = bounded * 0x1.71547652b82fep0 + kRound;
  const double k = shifted - kRound;
  const double r = bounded - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;  // k log 2
  double series = 1;
#pragma GCC unroll 13
  for (int degree = 13; degree > 0; --degree) series = 1 + series * (r * (1.0 / degree));
  const double power = std::bit_cast<double>((std::bit_cast<std::uint64_t>(shifted) + 1023) << 52);
  return x < kLeastExponent ? 0 : series * power;
}

inline double exponential(double x) {
  const double e = exp_negative(-std::abs(x));
  return (x > 0 ? 1 : e) / (x > 0 ? e : 1);
}

// log(x), within two units in the last place.
inline double logarithm(double x) {
  constexpr std::uint64_t kRootHalf = 0x3fe6a09e667f3bcd, kOne = 0x3ff0000000000000;
  constexpr std::uint64_t kWholeNumbers = 0x4330000000000000;  // 2^52, whose low bits count units
  const bool tiny = x < std::numeric_limits<double>::min();
  const auto bits = std::bit_cast<std::uint64_t>(tiny ? x * 0x1p54 : x);
  // x = m 2^k, with m between the roots of a half and of two.
  const std::uint64_t exponent = (bits + (kOne - kRootHalf)) >> 52;
  const double m = std::bit_cast<double>(bits - (exponent << 52) + kOne);
  const double k = std::bit_cast<double>(kWholeNumbers | exponent) - 0x1p52 - (tiny ? 1077 : 1023);
  const double z = (m - 1) / (m + 1), zz = z * z;
  double series = 0;
#pragma GCC unroll 10
  for (int degree = 21; degree > 1; degree -= 2) series = zz * (series + 2.0 / degree);
  const double result =
      k * 0x1.62e42fee00000p-1 + (2 * z + (z * series + k * 0x1.a39ef35793c76p-33));
  return x == 0 ? -kInf : x < 0 ? std::numeric_limits<double>::quiet_NaN() : x < kInf ? result : x;
}

// log(1 + exp(x)). The quotient restores what the sum with one has rounded away.
inline double softplus(double x) {
  const double e = exp_negative(-std::abs(x)), u = 1 + e;
  return greater(x, 0) + logarithm(u) + (e - (u - 1)) / u;
}

inline double sigmoid(double x) {
  const double e = exp_negative(-std::abs(x));
  return (x >= 0 ? 1 : e) / (1 + e);
}

// a log(a / b), which is zero at a = 0.
inline double relative_entropy(double a, double b) { return a > 0 ? a * logarithm(a / b) : 0; }

// The w > 0 with w + log w = z (Wright's omega), by Fritsch's iteration, which is of fourth order.
inline double wright_omega(double z) {
  constexpr double kExponentialBelow = -40;  // w is lost in the rounding of z
  constexpr double kGuessDivisor = 1.3;      // about log(1 + e): the two guesses meet at z = 1
  constexpr double kIdentityAbove = 1e30;    // log w is lost in the rounding of w
  const double e = exp_negative(-std::abs(z)), grown = z < 0 ? e : 1 / e;
  const double first = logarithm(z < 1 ? 1 + grown : z);
  double w = z < -1 ? grown / (1 + grown) : z < 1 ? first / kGuessDivisor : z - first;
#pragma GCC unroll 2
  for (int round = 0; round < 2; ++round) {  // the error goes from 0.2 to 1e-5, and to rounding
    const double r = z - w - logarithm(w), t = r / (1 + w), s = 2 + 2 * w + r * (4.0 / 3);
    w += w * t * (s - t) / (s - 2 * t);
  }
  return z < kExponentialBelow ? e : z > kIdentityAbove ? z : w;
}

// The curvature of the Moreau envelope of a function of curvature h, which may be 0 or infinite.
constexpr double envelope_curvature(double step, double h) { return 1 / (step + 1 / h); }

// The root in [low, high] of an increasing function; f(x) returns its value and slope.
// Newton's method, with bisection wherever that leaves the bracket or fails to halve its step.
template <class F>
double increasing_root(const F& f, double low, double high, double x) {
  double last_step = kInf;
  for (int round = 0; round < kMostBisections; ++round) {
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
