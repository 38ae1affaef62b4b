// Proofs that a problem has no feasible point or no least value, and the problems whose solutions
// are such proofs.
#pragma once

#include "stopping/scales.hpp"

namespace psplit {

struct Auxiliary {
  Problem problem;
  Indices sources;  // the term that each of its own stands for
};

// Half the sum of the squared distances to the domains. Duals that prove a positive lower bound on
// it are Farkas's certificate.
Auxiliary distance_problem(const Scales& scales);

// A point of that problem from the duals of the original, which run off along a certificate.
std::optional<Point> duals_as_distances(const Auxiliary& distances, const Point& given);

// The terms at odds, if `point` of that problem proves that there are any. `effort` and `ripe` are
// as for a verdict. `duals` become the certificate.
Indices prove_infeasible(const Auxiliary& distances, const Scales& of_distances, const Point& point,
                         double effort, double ripe, std::vector<Vec>& duals);

// The slope of the objective at infinity, plus half a squared norm. Its solution is the steepest
// ray, or zero if there is none. Empty if a term has no prox.
std::optional<Problem> ray_problem(const Scales& scales);

// Whether the objective falls for ever along the direction, from any feasible point. Each row may
// be off by rounding in its own parts, and no more.
bool is_ray(const Scales& scales, const Point& near, In direction);

}  // namespace psplit
