// What the parts of one solve share: its options, its counts, and the way to end it early.
#pragma once

#include <atomic>
#include <set>

#include "problem/problem.hpp"
#include "problem/workspace.hpp"

namespace psplit {

enum class Status {
  solved,
  max_iter,
  time_limit,
  stopped,
  infeasible,
  unbounded,
  stalled,
  numerical_error
};

// Ends a solve with a status. "{}" in the reason stands for the names of the terms.
struct Breakdown {
  Status status;
  std::string reason;
  Indices terms;
  bool is_overflow = false;      // another method, or another start, may not meet it
  std::vector<Vec> farkas = {};  // the certificate of each of those terms, if it comes with one
};

// The options of a solve. psplit._options documents them and holds their defaults.
struct Settings {
  std::string method;
  double tol, time_limit;
  Index max_iter;
  int threads;
  bool history;
  double gamma;  // NaN leaves it to the method
  double delta, rho_max, relaxation;
  std::string select;          // empty if no rule was given
  Index blocks_per_iteration;  // zero if it was not given
  std::set<std::string, std::less<>> disable;

  bool uses(std::string_view part) const { return !disable.contains(part); }
};

struct Scaling;
using ScalingPtr = std::shared_ptr<const Scaling>;

class Lockstep;

// What the parts of one solve share.
struct Context {
  const Settings& settings;
  Workspace& workspace;
  ScalingPtr scaling;       // of the whole problem
  ScalingPtr flat_scaling;  // what the methods use instead, if equilibration is disabled
  std::atomic<Index> forward_evals = 0;
  double work = 0;           // in the unit of LinearMap::cost(); unlike time, the same on every run
  double work_limit = kInf;  // no method starts that is not expected to finish within it
  Lockstep* lockstep = nullptr;     // the running method, if it can advance with other solves
  std::set<std::string_view> used;  // the parts of "auto" that have played a part
};

// The time of the bookkeeping in one iteration, beyond products and operators.
inline double overhead(Index n) { return 1500 + 16 * static_cast<double>(n); }

// The time of one pass over every term, with that bookkeeping.
inline double pass_cost(const Problem& problem) { return problem.cost() + overhead(problem.n); }

// From this work in a pass, what would cost many more passes is not insisted on.
inline constexpr double kLargePass = 5e5;
inline bool is_large(const Problem& problem) { return pass_cost(problem) >= kLargePass; }

inline double given_or(double value, double otherwise) {
  return std::isnan(value) ? otherwise : value;
}

}  // namespace psplit
