// Convex functions of one variable that are piecewise linear or quadratic, held as the graphs of
// their subdifferentials: rising lines through a few vertices.
#pragma once

#include <array>
#include <optional>

#include "kernels/types.hpp"

namespace psplit::presolving {

inline constexpr Index kMostVertices = 34;  // of one function, so that joining takes a fixed time
inline constexpr double kRounding = 8 * kEps;

// The two coordinates of a graph. Exchanging them gives the graph of the conjugate.
enum Axis { kPoints, kSlopes };

struct Vertex {
  std::array<double, 2> at;
  double value;
  double curvature;  // of the piece that follows: infinite at a kink or a bound
};

// The default is the function that is zero everywhere.
struct Function {
  Index begin = 0, count = 1;  // its vertices
  double curvature = 0;        // of the piece before them

  bool is_zero() const { return begin == 0; }
};

struct Interval {
  double low = -kInf, high = kInf;

  bool is_point() const { return low == high; }
  bool is_everything() const { return low == -kInf && high == kInf; }
  double nearest(double t) const { return clip(t, low, high); }
  Interval times(double a) const {
    return a > 0 ? Interval{a * low, a * high} : Interval{a * high, a * low};
  }
  void operator+=(Interval other) { low += other.low, high += other.high; }
};

// Holds the vertices. A function is never changed, so whoever undoes a step can keep the old one.
class Functions {
 public:
  Function through(double curvature, std::span<const Vertex> vertices);
  Function bounds(double low, double high);
  Function kink(double center, double left, double right);
  Function parabola(double center, double curvature);

  // The function of v that is f(scale v + offset) + tilt v.
  Function changed(Function f, double scale, double offset, double tilt = 0);

  // At common points this is the sum, and at common slopes the infimal convolution. Empty if they
  // have none in common, or if there would be too many vertices.
  std::optional<Function> joined(Function f, Function g, Axis common);
  // The other way: how much of `total`, on the other axis, is g's. Any error is left to f.
  double share(Function f, Function g, Function both, Axis common, double total) const;

  std::span<const Vertex> vertices(Function f) const { return {&store_[f.begin], size_t(f.count)}; }
  Interval extent(Function f, Axis axis) const;
  // The other coordinates of the graph, at the nearest t within its extent.
  Interval across(Function f, Axis axis, double t) const;
  // One other coordinate that the graph has at every t of the range, if there is one.
  std::optional<double> level(Function f, Axis axis, Interval range) const;
  double value(Function f, double v) const;
  // The nearest point of the domain, or a kink or bound from which v differs by rounding.
  double snapped(Function f, double v, double size) const;
  bool is_flat(Function f) const;  // within its domain

  void reserve(Index vertices) { store_.reserve(vertices); }

  bool has_overflowed = false;

 private:
  // The first and the last vertex at one coordinate, which is made up if there is none.
  struct Section {
    Vertex first, last;
    double curvature;  // before them
  };
  Section section(Function f, Axis axis, double t) const;

  std::vector<Vertex> store_{Vertex{}};
};

}  // namespace psplit::presolving
