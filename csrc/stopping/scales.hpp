// The sizes that a point is measured by. They depend on the problem alone, and are found when
// first needed.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

class Scales {
 public:
  Scales(const Problem& problem, const Scaling& scaling) : problem(problem), scaling(scaling) {}

  const Problem& problem;
  const Scaling& scaling;

  // The squared row norms of a term's map, in the metric of x.
  const Param& rows(Index term) const;
  // The norm of a term's dual in that metric. An empty row counts for nothing, whatever its dual.
  double size_of_dual(Index term, In y) const;
  // The column norms of a term's map.
  In columns(Index term) const;
  // One where the term's dual can move either way from zero, as under a norm; otherwise zero.
  In two_sided(Index term) const;
  // Where each of a term's cones starts, and then their end. Empty for any other term.
  const Indices& cones(Index term) const;
  // The norm of the slope that the linear and quadratic terms have at the origin, if they can fall.
  double linear_slope() const;
  // Infinite if the origin is outside the term's domain.
  double value_at_origin(Index term) const;
  // How far from the origin the farthest constraint is, in the metric of x.
  double reach() const;

 private:
  mutable std::map<Index, Param> rows_;
  mutable std::map<Index, Vec> columns_, two_sided_;
  mutable std::map<Index, Indices> cones_, empty_rows_;
  mutable std::map<Index, double> origins_;
  mutable std::optional<double> linear_slope_;
};

}  // namespace psplit
