// A function of one variable as a sum of the catalogue's terms.
#pragma once

#include "presolve/functions.hpp"

namespace psplit::presolving {

// constant + tilt v, plus kinks whose least value is zero, plus a curve, within bounds.
struct Shape {
  // With r = v - center, `curvature` times: r^2 / 2; Huber's function up to `reach`; r^2 / 2 where
  // r is negative; and where it is positive.
  enum class Curve { none, square, huber, falling, rising };

  double constant = 0, tilt = 0;
  Interval bounds;
  Index kinks = 0;
  std::array<double, kMostVertices> knots, slopes;  // slope k is the one before knot k
  Curve curve = Curve::none;
  double center = 0, curvature = 0, reach = kInf;

  int terms() const { return !bounds.is_everything() + (kinks > 0) + (curve != Curve::none); }
};

// False if it has more than one curve. With `even`, a lone kink has opposite slopes.
bool find_shape(const Functions& functions, Function f, bool even, Shape& shape);

// How many terms it takes, or infinity.
double count_terms(const Functions& functions, Function f);

}  // namespace psplit::presolving
