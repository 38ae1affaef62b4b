// A point with everything that one pass over the terms tells about it.
#pragma once

#include "kernels/scratch.hpp"
#include "stopping/scales.hpp"

namespace psplit {

struct Evaluation {
  Evaluation(const Scales& scales, const Point& point);

  struct PerTerm {
    In a;                   // G x
    In y;                   // the dual
    double value;           // at a or, if that is outside the domain, nearby
    double known;           // f(a) - f(p) - <y, a - p>, or its size where f(a) cannot be had
    bool inside;            // a is in the domain
    bool infinite = false;  // even the nearest point of its closure is not
  };

  const Scales& scales;
  const Problem& problem;
  const Point& point;
  const ScratchOf<PerTerm> terms;
  const Scratch images, v;  // v = sum G' y
  const Scratch slopes;     // sum |G' y| over the objective's terms; empty if nothing has a domain

  double value = 0, parts = 0;  // the sum of the terms' values, and of their sizes
  double known = 0;
  double x_size, y_size = 0, slope;  // norms of x, of the largest dual and of v, in the metric
  double objective_slope = 0;        // the same for the terms that are not constraints
  double stray = 0;                  // the most that a moved dual is outside its domain
  double linear_size = 0;  // the same for the duals of linear and quadratic terms that have a slope
  double primal = 0;       // the largest relative distance from a to p

  double objective() const { return value + problem.constant; }
};

// For a term with a matrix: the sum of its diagonal times the squares of v less any offset, which
// is the size of what its value is made of.
double curvature_size(const Operator& op, In v);

// How far the constraints are from holding.
struct Infeasibility {
  double worst = 0;  // of any row, beside that row's own scale
  double price = 0;  // what the duals say that the objective has gained by it
};
Infeasibility measure_infeasibility(const Evaluation& at, double enough);

// A row whose variables are all at zero is measured by this share of a typical variable, but never
// by more than one.
inline constexpr double kShareOfTypical = 1e-4;

// The same at a bare x, without the price.
double worst_violation(const Scales& scales, In x, double enough,
                       double share_of_typical = kShareOfTypical);

}  // namespace psplit
