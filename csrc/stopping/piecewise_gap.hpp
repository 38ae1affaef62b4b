// The stopping test for an exact answer to a piecewise quadratic problem, in closed form. It is
// stricter than the general one, and costs a few passes over x.
#pragma once

#include <optional>

#include "stopping/verdict.hpp"
#include "systems/piecewise/nearly_separable.hpp"
#include "systems/piecewise/piecewise_qp.hpp"

namespace psplit {

// The sum of the smooth terms at a point, as the terms themselves give it.
struct SmoothSum {
  double value;
  In gradient;
};

// Nothing unless a duality gap proves z to be within tol. `w` gets the subgradient of the
// subdifferentials at x that comes nearest to cancelling the rest.
std::optional<Verdict> judge_piecewise(const Problem& problem, const PiecewiseQp& qp, In z,
                                       SmoothSum here, SmoothSum at_origin, double tol, Out w);

// The same for a nearly separable problem, whose diagonal gives the curvature. The terms that are
// not smooth get their duals.
std::optional<Verdict> judge_nearly_separable(const Problem& problem, const NearlySeparable& model,
                                              In z, SmoothSum here, SmoothSum at_origin, double tol,
                                              std::span<const Out> duals);

}  // namespace psplit
