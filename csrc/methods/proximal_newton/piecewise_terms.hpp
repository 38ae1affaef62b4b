// The terms that proximal Newton steps keep as they are: for each coordinate, a kink and bounds.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

// weight |x - center|, on lower <= x <= upper.
struct PiecewiseTerm {
  double weight = 0, center = 0, lower = -kInf, upper = kInf;

  double prox(double t, double step) const {
    return clip(clip(center, t - step * weight, t + step * weight), lower, upper);
  }
  double change(double from, double to) const {
    return weight * (std::abs(to - center) - std::abs(from - center));
  }

  double slope_above(double x) const { return x >= upper ? kInf : x >= center ? weight : -weight; }
  double slope_below(double x) const { return x <= lower ? -kInf : x > center ? weight : -weight; }
  // The one that comes nearest to cancelling a gradient.
  double subgradient(double x, double gradient) const {
    return clip(-gradient, slope_below(x), slope_above(x));
  }
};

// Empty unless the terms of the recipe have this form.
std::vector<PiecewiseTerm> piecewise_terms_of(const Problem& problem, const Recipe& recipe);

}  // namespace psplit
