// The second derivatives of an operator, as a diagonal with corrections of rank one.
#pragma once

#include "kernels/sparse.hpp"
#include "operators/operator.hpp"

namespace psplit {

// A symmetric matrix W = D + sum_k b_k b_k' - sum_k (D s_k)(D s_k)' / (s_k' D s_k + friction_k).
// A bump b adds stiffness; along a slide s, the diagonal D has none but for the friction.
// Slides do not overlap.
struct Curvature {
  Vec diagonal;
  SparseRows bumps, slides;
  Vec friction;  // empty if no slide has any

  bool is_diagonal() const { return bumps.rows() == 0 && slides.rows() == 0; }
  double friction_of(Index k) const { return friction.empty() ? 0 : friction[k]; }
  double stiffness_of(Index k) const;  // s_k' D s_k

  void apply(In v, Out product) const;
  void clear_corrections();

  // For a prox that pools neighbours: each run of equal x, over edges of positive weight, moves
  // freely as one.
  void tie_runs(In x, Step step, const Param& edges);

  bool operator==(const Curvature&) const = default;
};

}  // namespace psplit
