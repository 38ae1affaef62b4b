// The backward step of a block: the joint prox of one or more terms.
#pragma once

#include "problem/context.hpp"
#include "problem/point.hpp"

namespace psplit {

// Belongs to one solve, and may remember its last call to speed up the next.
class Resolvent {
 public:
  virtual ~Resolvent() = default;

  virtual void apply(In t, Step step, Out x) = 0;

  // Shares the subgradient (t - x) / step of x = apply(t) among the terms.
  virtual void report(In t, Step step, In x, Point& point) = 0;

  // These hold for all the terms together.
  bool diagonal_steps = true;
  double cost = 0;
};

std::unique_ptr<Resolvent> make_resolvent(const Problem& problem, const Recipe& recipe, Index size);
std::unique_ptr<Resolvent> make_bounds_and_rows(const Problem& problem, const Indices& terms,
                                                Index size);

}  // namespace psplit
