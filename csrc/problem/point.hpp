// Where a solve starts and where it stands.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

// A candidate x and, for each term, a point (p, y) of its graph, with p near map x. Where the
// conjugate is known, any y will do for a proof.
struct Point {
  Vec x;
  std::vector<Vec> p, y;
  double penalty = 1;        // the y came from differences of points times about this
  bool is_moved = false;     // a Newton system has moved the y, perhaps off their graphs
  bool is_interior = false;  // the y are a barrier's, and so only near their graphs
  bool is_balanced = false;  // a sparse factor has made the y cancel as nearly as one can

  // A barrier's x before its zeros and bounds were made exact, which may have broken other rows.
  Vec unsnapped;

  // What a method that diverges may add: duals that cancel with no objective, and a direction of x.
  std::vector<Vec> farkas;
  Vec ray;

  Point() = default;
  explicit Point(const Problem& problem);
};

// The paper's p = (z, w_1 .. w_{n-1}), with each block's x and step. Any part may be missing.
struct State {
  Vec z;
  std::vector<Vec> w, x;
  Vec steps;
  double gamma = std::nan("");
};

struct Start {
  Vec x;  // empty for the origin
  State state;
  std::string method;  // the one that finished a problem like this, if that is known
};

}  // namespace psplit
