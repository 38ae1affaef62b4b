// A cone takes one scale for all its rows, but is the same set under a change of units that the
// other scalings cannot make: a congruence of a matrix, a boost of a second-order cone, or a
// stretch of a power cone.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

struct Balanced {
  Problem problem;
  std::vector<MapPtr> changes;  // what each term's argument has been multiplied by, if anything
};

// Empty if the rows of every cone are of like sizes, in the metric of x.
// The sizes of a cone's entries are those at x or, if that is empty, those that the data suggest.
std::optional<Balanced> balance_cones(const Problem& problem, const Param& metric, In x);

}  // namespace psplit
