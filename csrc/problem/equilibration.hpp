// Equilibration. Nothing is rescaled: methods and the stopping test carry these metrics, so
// every iterate stays in the user's units.
#pragma once

#include "problem/context.hpp"
#include "problem/point.hpp"

namespace psplit {

struct Scaling {
  // The step metric of x: coordinate j is about sqrt(metric[j]) times as free as a typical one.
  Param metric;
  // The diagonal of the known bound on the Hessian, and its mean in the metric.
  Param diagonal = kZeros;
  double curvature = 0;
  bool curvature_known = true;
  double firm_curvature = 0;  // the part of it that holds everywhere: that of the quadratics
  bool congruent = false;     // the metric has the form that a `Congruent` operator accepts

  // For a prox that needs one step for all coordinates.
  Scaling flattened() const;
  Scaling pick(const Indices& keep) const;
};

// Evens out the columns of the Hessian and of the row-normalised maps.
Scaling equilibrate(const Problem& problem);

// Whether a term is not smooth and is behind a map, so that the map's entries shape the metric.
bool is_loading(const Term& term);

double mean_product(Index n, const Param& a, const Param& b);

// Rounds steps to a metric, which is uniform if they are near enough. A zero says nothing.
Param tidy_metric(In steps);

// The squared norm of each row of G, in the metric of x.
void row_squares(const MapPtr& G, const Param& metric, Out squares);

// The step metric of G x that matches `metric` of x: the squared row norms.
Param row_metric(const MapPtr& G, Index rows, const Param& metric, bool per_row);

// The ratio of the size of duals to the size of x that the data suggest, in the metric.
double guess_balance(const Problem& problem, const Param& metric, In x);

}  // namespace psplit
