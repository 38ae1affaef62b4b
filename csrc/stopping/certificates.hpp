// Proofs that a problem has no feasible point or no least value, and the problems whose solutions
// are such proofs.
#pragma once

#include "stopping/verdict.hpp"

namespace psplit {

// In a certificate, a sum that is this share of what it is made of counts as zero. So it is exact
// for data that differ from those given by no more.
inline constexpr double kAngle = 1e-12;

// Whether the duals prove that no point is within a relative tolerance of all the sets. If so, they
// are cleaned of noise. `rows` are the squared norms of each map's rows, in the metric of x.
bool is_farkas(std::span<const Term> sets, std::span<const Param> rows, const Param& metric,
               Index n, double tolerance, std::vector<Vec>& duals);

struct Auxiliary {
  Problem problem;
  Indices sources;  // the term that each of its own stands for
  Param metric;     // of x, in the original
};

// Half the sum of the squared distances to the domains. Duals that prove a positive lower bound on
// it are Farkas's certificate.
Auxiliary distance_problem(const Scales& scales);

// A point of that problem from the duals of the original, which run off along a certificate.
std::optional<Point> duals_as_distances(const Auxiliary& distances, const Point& given);

// Whether the duals of that problem are a certificate, as for `is_farkas`.
bool are_farkas_duals(const Auxiliary& distances, double tolerance, std::vector<Vec>& duals);

// The terms at odds, if `point` of that problem proves that there are any. Its duals are repaired
// as the evidence allows. `duals` become the certificate.
Indices prove_infeasible(const Auxiliary& distances, const Scales& of_distances, const Point& point,
                         const Evidence& evidence, std::vector<Vec>& duals);

// The worst violation, where a row that is near zero counts as a typical one.
double violation_of_near_miss(const Scales& scales, In x);

// Each constraint is moved by what x misses it by.
Problem moved_to_meet(const Problem& problem, In x);

// The slope of the objective at infinity, plus half a squared norm. Its solution is the steepest
// ray, or zero if there is none. Empty if a term has no prox.
std::optional<Problem> ray_problem(const Scales& scales);

// Whether the objective falls for ever along the direction, from any feasible point. Each row may
// be off by rounding in its own parts, and no more.
bool is_ray(const Scales& scales, const Point& near, In direction);

}  // namespace psplit
