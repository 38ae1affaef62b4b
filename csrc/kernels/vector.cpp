#include "kernels/vector.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"

namespace psplit {

Vec zeros(Index count) {
  constexpr Index kStretch = 1 << 20;
  Vec result;
  result.reserve(count);
  while (length(result) + kStretch < count) {
    result.resize(length(result) + kStretch);
    poll_interrupt();
  }
  result.resize(count);
  return result;
}

void fill(Out x, double value) {
  each(length(x), [=](Index j) { x[j] = value; });
}

void copy(In x, Out y) {
  each(length(x), [=](Index j) { y[j] = x[j]; });
}

void scale(double a, Out x) {
  each(length(x), [=](Index j) { x[j] *= a; });
}

void add_scaled(double a, In x, Out y) {
  each(length(x), [=](Index j) { y[j] += a * x[j]; });
}

double dot(In x, In y) {
  return sum(length(x), [=](Index j) { return x[j] * y[j]; });
}

double norm(In x) { return std::sqrt(dot(x, x)); }

double l1_norm(In x) {
  return sum(length(x), [=](Index j) { return std::abs(x[j]); });
}

double max_abs(In x) {
  return largest(length(x), [=](Index j) { return std::abs(x[j]); });
}

double distance(In x, In y) {
  return std::sqrt(sum(length(x), [=](Index j) { return square(x[j] - y[j]); }));
}

Index count_nonzero(In x) {
  return static_cast<Index>(sum(length(x), [=](Index j) { return x[j] != 0 ? 1.0 : 0.0; }));
}

bool all_finite(In x) {
  return sum(length(x), [=](Index j) { return x[j] * 0.0; }) == 0;
}

double primal_norm(In x, const Param& metric) {
  if (metric.uniform()) return norm(x) / std::sqrt(metric[0]);
  return std::sqrt(sum(length(x), [=](Index j, double d) { return square(x[j]) / d; }, metric));
}

double dual_norm(In y, const Param& metric) {
  return std::sqrt(sum(length(y), [=](Index j, double d) { return square(y[j]) * d; }, metric));
}

void gather(In x, const Indices& at, Out picked) {
  for (Index k = 0; k < length(at); ++k) picked[k] = x[at[k]];
}

void scatter(In picked, const Indices& at, Out x) {
  for (Index k = 0; k < length(at); ++k) x[at[k]] = picked[k];
}

void fill_noise(Out x, std::uint64_t seed) {
  each(length(x), [=](Index j) {
    // The SplitMix64 finaliser of the position.
    std::uint64_t bits = (static_cast<std::uint64_t>(j) + (seed << 40) + 1) * 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    const double half = static_cast<double>(static_cast<std::int64_t>(bits)) * 0x1p-64;
    x[j] = half + std::copysign(0.5, half);
  });
}

}  // namespace psplit
