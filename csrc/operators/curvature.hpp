// The second derivatives of an operator, as a diagonal with corrections of rank one.
#pragma once

#include "kernels/sparse.hpp"
#include "operators/operator.hpp"

namespace psplit {

// A symmetric matrix W = D + sum_k b_k b_k' - sum_k (D s_k)(D s_k)' / (s_k' D s_k + damping_k).
// Each b is a rank-one update. Along a downdate s, D is left with no curvature but the damping.
// Downdates do not overlap.
struct Curvature {
  Vec diagonal;
  SparseRows updates, downdates;
  bool has_diagonal = true;  // if not, D is zero and always will be
  Vec damping;               // empty if no downdate has any
  // If given, W is instead M V M for the symmetric part V of a square matrix. This is F, and M = F'
  // F.
  Vec congruence;

  bool is_diagonal() const {
    return updates.rows() == 0 && downdates.rows() == 0 && congruence.empty();
  }
  double damping_of(Index k) const { return damping.empty() ? 0 : damping[k]; }
  double weight_of(Index k) const;  // s_k' D s_k

  void apply(In v, Out product) const;
  void clear_corrections();

  // For a prox that pools neighbours: each run of equal x, over edges of positive weight, moves
  // freely as one.
  void tie_runs(In x, Step step, const Param& edges);

  bool operator==(const Curvature&) const = default;
};

}  // namespace psplit
