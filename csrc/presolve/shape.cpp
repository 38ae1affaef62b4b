#include "presolve/shape.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace psplit::presolving {
namespace {

using Curve = Shape::Curve;

// The part of v - center on which the curve bends.
double bent(const Shape& shape, double v) {
  return clip(v - shape.center, shape.curve == Curve::rising ? 0 : -shape.reach,
              shape.curve == Curve::falling ? 0 : shape.reach);
}

double value_of_parts(const Shape& shape, double v) {
  const double r = bent(shape, v);
  double value = shape.tilt * v + shape.curvature * r * (v - shape.center - r / 2);
  for (Index k = 0; k < shape.kinks; ++k) {
    const double left = shape.slopes[k], right = shape.slopes[k + 1];
    value += ((v > shape.knots[k] ? right : left) - clip(0, left, right)) * (v - shape.knots[k]);
  }
  return value;
}

// The curved pieces must be one run of one curvature, though kinks may lie inside it.
bool find_curve(Function f, std::span<const Vertex> vertices, Shape& shape) {
  Interval run;
  bool has_ended = false;
  for (Index piece = 0; piece <= f.count; ++piece) {
    const double curvature = piece == 0 ? f.curvature : vertices[piece - 1].curvature;
    if (curvature == 0 && shape.curvature == 0) {
      run.low = piece < f.count ? vertices[piece].at[kPoints] : kInf;
    } else if (curvature == 0) {
      if (!std::exchange(has_ended, true)) run.high = vertices[piece - 1].at[kPoints];
    } else if (curvature < kInf) {
      if (has_ended || (shape.curvature > 0 && curvature != shape.curvature)) return false;
      shape.curvature = curvature;
    }
  }
  if (shape.curvature == 0) return true;
  shape.curve = run.low > -kInf ? (run.high < kInf ? Curve::huber : Curve::rising)
                                : (run.high < kInf ? Curve::falling : Curve::square);
  shape.center = run.low > -kInf ? run.low : run.high;
  if (shape.curve == Curve::huber)
    shape.center = (run.low + run.high) / 2, shape.reach = (run.high - run.low) / 2;
  return true;
}

}  // namespace

bool find_shape(const Functions& functions, Function f, bool even, Shape& shape) {
  const std::span<const Vertex> vertices = functions.vertices(f);
  const Vertex& anchor = *std::ranges::min_element(vertices, {}, [](const Vertex& vertex) {
    return std::pair(std::abs(vertex.at[kSlopes]), std::abs(vertex.at[kPoints]));
  });
  shape.bounds = functions.extent(f, kPoints);
  shape.constant = anchor.value, shape.tilt = shape.center = shape.curvature = 0;
  shape.kinks = 0, shape.curve = Curve::none, shape.reach = kInf;
  if (f.is_zero() || shape.bounds.is_point()) return true;
  if (!find_curve(f, vertices, shape)) return false;
  const double v = anchor.at[kPoints];
  if (shape.curve == Curve::square) {
    // The centre takes up the slope, unless that would leave a large constant to cancel.
    const Interval slopes = functions.across(f, kPoints, v);
    const double slope = std::isfinite(slopes.low + slopes.high) ? (slopes.low + slopes.high) / 2
                                                                 : anchor.at[kSlopes];
    shape.center =
        v - (square(slope) <= 4 * shape.curvature * anchor.value ? slope / shape.curvature : 0);
  }
  const auto straight_slope = [&](const Vertex& vertex) {
    const double curved = shape.curvature * bent(shape, vertex.at[kPoints]);
    const double rest = vertex.at[kSlopes] - curved;
    const double size = std::abs(curved) + shape.curvature * std::abs(shape.center);
    return std::abs(rest) <= kRounding * size ? 0 : rest;
  };
  shape.slopes[0] = straight_slope(anchor);
  for (Index k = 0; k + 1 < f.count; ++k) {
    if (vertices[k].curvature < kInf) continue;
    if (shape.kinks == 0) shape.slopes[0] = straight_slope(vertices[k]);
    shape.knots[shape.kinks++] = vertices[k].at[kPoints];
    shape.slopes[shape.kinks] =
        greater(straight_slope(vertices[k + 1]), shape.slopes[shape.kinks - 1]);
  }
  const Out slopes = Out(shape.slopes).first(shape.kinks + 1);
  shape.tilt = even && shape.kinks == 1 ? (slopes[0] + slopes[1]) / 2
                                        : clip(0, slopes.front(), slopes.back());
  for (double& slope : slopes) slope -= shape.tilt;
  shape.constant -= value_of_parts(shape, v);
  return true;
}

double count_terms(const Functions& functions, Function f) {
  Shape shape;
  return find_shape(functions, f, false, shape) ? shape.terms() : kInf;
}

}  // namespace psplit::presolving
