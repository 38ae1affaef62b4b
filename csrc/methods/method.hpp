// What the driver needs of a method.
#pragma once

#include "problem/smooth_part.hpp"

namespace psplit {

// The iteration at which a run whose best residual came at `best` gives up its unproven heuristics.
inline constexpr Index kLeastPatience = 2000, kPatienceFactor = 4;
inline constexpr Index patience(Index best) { return kLeastPatience + kPatienceFactor * best; }

// A cheap estimate of the relative residuals, which tells the driver when to look closely.
struct Progress {
  double primal = 0, dual = 0;
  bool provisional = false;  // these describe only a part of the problem
  bool exact = false;        // pi = 0
  bool superlinear = false;  // further digits are cheap

  double worst() const { return std::isnan(dual) ? dual : std::max(primal, dual); }
};

class Method {
 public:
  virtual ~Method() = default;

  // The name in the literature of the iteration that made the last step.
  virtual std::string_view name() const = 0;

  // One iteration. The driver will look closely once the residuals are below `target`.
  virtual Progress step(double target) = 0;

  // The residuals have met their target, but the point is not shown to be right.
  virtual void doubt() {}

  // This and save() are also called after a Breakdown, which may have come while one inner method
  // was replacing another. Then x is NaN.
  virtual void current(Out x) = 0;
  virtual void report(Point& point) = 0;
  virtual void save(State& state) const = 0;

  // For the history: the step of each block, and gamma.
  virtual double steps(Out rho) const = 0;

  // For advancing several solves together: the next forward evaluation, if that can be told
  // beforehand.
  using Request = SmoothPart::Request;
  virtual Request upcoming() { return {}; }
};

}  // namespace psplit
