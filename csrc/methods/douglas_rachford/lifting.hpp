// Where each term goes in graph form.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

struct Lifting {
  // The problem's own blocks in their order, and then one for each loss that was lifted.
  Layout blocks;
  // Quadratic and linear terms, which take their backward step together with the graph.
  Indices absorbed;
  double least_cost = 0;  // of factoring
  double setup_cost = 0;  // paid once, before the first factor
  bool on_grid = false;   // a transform can stand in for the factor
  bool complete = true;   // a larger budget would change nothing
};

// Takes smooth terms out of the forward step on x, as far as the factor costs at most `budget`.
Lifting lift(const Problem& problem, double budget);

}  // namespace psplit
