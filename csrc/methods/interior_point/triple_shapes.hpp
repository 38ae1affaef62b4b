// The logarithmic barriers F of the exponential and power cones, each of degree three.
#pragma once

#include "kernels/scalar.hpp"
#include "kernels/triple.hpp"

namespace psplit {

// The first two derivatives of F at a point, summed over its logarithms.
class Derivatives {
 public:
  Triple dual{};                 // -F'
  std::array<Triple, 3> root{};  // upper triangular, with root' root = F''

  // Adds -weight log(m), where m has this gradient.
  void add_logarithm(double weight, double m, const Triple& slope) {
    dual = plus(dual, weight / m, slope);
    add_square(times(std::sqrt(weight) / m, slope));
  }

  // By rotations, since F'' itself would lose its weak directions near the surface.
  void add_square(Triple row) {
    for (int j = 0; j < 3; ++j) {
      if (row[j] == 0) continue;
      const double size = std::sqrt(square(root[j][j]) + square(row[j]));
      const double cosine = root[j][j] / size, sine = row[j] / size;
      const Triple rotated = plus(times(cosine, root[j]), sine, row);
      row = plus(times(cosine, row), -sine, root[j]);
      row[j] = 0;
      root[j] = rotated;
    }
  }

  Triple by_root(const Triple& v) const {
    return {dot(root[0], v), dot(root[1], v), dot(root[2], v)};
  }

  Triple by_hessian(const Triple& v) const {
    const Triple half = by_root(v);
    return plus(plus(times(half[0], root[0]), half[1], root[1]), half[2], root[2]);
  }

  Triple over_transposed_root(Triple v) const {
    for (int j = 0; j < 3; ++j) {
      v[j] /= root[j][j];
      for (int l = j + 1; l < 3; ++l) v[l] -= root[j][l] * v[j];
    }
    return v;
  }

  Triple over_hessian(const Triple& given) const {
    Triple v = over_transposed_root(given);
    for (int j = 2; j >= 0; --j) {
      for (int l = j + 1; l < 3; ++l) v[j] -= root[j][l] * v[l];
      v[j] /= root[j][j];
    }
    return v;
  }
};

// Solves g(q) = level by Newton's method from below, for a g that is concave and rises.
// `g` returns its value and its slope.
template <class Function>
double concave_root(double level, double q, const Function& g) {
  constexpr int kMostRounds = 60;
  constexpr double kLastStep = 1e-8;  // of q: the error after it is rounding
  for (int round = 0; round < kMostRounds; ++round) {
    const auto [value, slope] = g(q);
    const double step = (level - value) / slope;
    if (q += step; !(step > kLastStep * q)) break;
  }
  return q;
}

// F = -log(y log(z / y) - x) - log y - log z.
struct ExponentialShape {
  Triple centre() const { return {-0.8278, 0.8051, 1.2909}; }  // nearly its own -F'

  bool holds(const Triple& s) const {
    return s[1] > 0 && s[2] > 0 && s[1] * std::log(s[2] / s[1]) > s[0];
  }

  // Positive inside the dual cone.
  double dual_margin(const Triple& d) const {
    return d[0] < 0 && d[2] > 0 ? 1 - d[1] / d[0] - std::log(-d[0] / d[2]) : -1;
  }

  Derivatives at(const Triple& s) const {
    const auto [x, y, z] = s;
    const double level = std::log(z / y), margin = y * level - x;
    Derivatives found;
    found.add_logarithm(1, margin, {-1, level - 1, y / z});
    found.add_square(times(std::sqrt(y / margin), {0, 1 / y, -1 / z}));
    found.add_logarithm(1, y, {0, 1, 0});
    found.add_logarithm(1, z, {0, 0, 1});
    return found;
  }

  // The point at which -F' is d.
  Triple shadow(const Triple& d) const {
    const double margin = dual_margin(d), a = -d[0];
    const double q = concave_root(margin, margin / 2, [](double at) {
      return std::pair{at + std::log1p(at), 1 + 1 / (1 + at)};
    });
    const double y = 1 / (a * q), z = (1 + a * y) / d[2];
    return {y * std::log(z / y) - 1 / a, y, z};
  }
};

// F = -log(g - z) - log(g + z) - b log x - a log y, where g = x^a y^b and a + b = 1.
struct PowerShape {
  explicit PowerShape(double alpha) : a(alpha), b(1 - alpha) {}

  Triple centre() const { return {std::sqrt(1 + a), std::sqrt(1 + b), 0}; }

  bool holds(const Triple& s) const {
    return s[0] > 0 && s[1] > 0 && mean(s[0], s[1]) > std::abs(s[2]);
  }

  double dual_margin(const Triple& d) const {
    return d[0] > 0 && d[1] > 0 ? std::log(mean(d[0] / a, d[1] / b) / std::abs(d[2])) : -1;
  }

  Derivatives at(const Triple& s) const {
    const auto [x, y, z] = s;
    const double g = mean(x, y);
    Derivatives found;
    for (const double sign : {-1.0, 1.0})
      found.add_logarithm(1, g + sign * z, {a * g / x, b * g / y, sign});
    found.add_square(times(std::sqrt(a * b * (g / (g - z) + g / (g + z))), {1 / x, -1 / y, 0}));
    found.add_logarithm(b, x, {1, 0, 0});
    found.add_logarithm(a, y, {0, 1, 0});
    return found;
  }

  // In terms of q = (g^2 - z^2) / z^2.
  Triple shadow(const Triple& d) const {
    constexpr double kDeepInside = 18;  // a margin from which 1 / q is below rounding
    const double margin = lesser(dual_margin(d), kDeepInside);
    const double first = (1 + a) / (2 * a), second = (1 + b) / (2 * b);
    const double q = concave_root(margin, margin, [&](double at) {
      return std::pair{
          a * std::log1p(first * at) + b * std::log1p(second * at) - std::log1p(at) / 2,
          a * first / (1 + first * at) + b * second / (1 + second * at) - 0.5 / (1 + at)};
    });
    const double x = (2 * a / q + 1 + a) / d[0], y = (2 * b / q + 1 + b) / d[1];
    return {x, y, -d[2] * square(mean(x, y)) * q / (2 * (1 + q))};
  }

  double mean(double x, double y) const { return y * std::pow(x / y, a); }

  double a, b;
};

}  // namespace psplit
