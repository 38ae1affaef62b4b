// The arithmetic of a sparse factor: short columns one entry at a time, and panels in blocks.
#pragma once

#include <cmath>

#include "kernels/scratch.hpp"
#include "linalg/sparse/layout.hpp"
#include "linalg/sparse/subtrees.hpp"

namespace psplit::sparse_ldl {

// Of the magnitudes summed into a pivot: a few roundings, so that a smaller one is only noise.
inline constexpr double kCancelledPivot = 1e-15;

// Between these, a pivot and its inverse are both normal numbers.
inline constexpr double kReplacedPivot = 1e-14;
inline constexpr double kLeastPivot = 1e-300, kGreatestPivot = 1e300;

// The pivot `diagonal + change`, where `summed` is the sum of the sizes of the terms of `change`.
// A lost one is put just above their rounding, so that refinement can mend the difference.
inline double safe_pivot(double diagonal, double change, double summed, Index& replaced) {
  const double pivot = diagonal + change, magnitude = std::abs(diagonal) + summed;
  const double size = std::copysign(1.0, diagonal) * pivot;
  if (size > kCancelledPivot * magnitude && size >= kLeastPivot) [[likely]]
    return pivot;
  ++replaced;
  return std::copysign(greater(lesser(kReplacedPivot * magnitude, kGreatestPivot), kLeastPivot),
                       diagonal);
}

// Calls solve(y), where y is x in the `order` of a Pattern.
template <class Solve>
void solve_permuted(const Nodes& order, Out x, const Solve& solve) {
  if (order.empty()) return solve(x.data());
  const Scratch y(length(x));
  for (Index k = 0; k < length(x); ++k) y[k] = x[order[k]];
  solve(y.data());
  for (Index k = 0; k < length(x); ++k) x[order[k]] = y[k];
}

struct PanelPlan {
  PanelPlan(const Layout& L, Vec costs);

  Subtrees cut;
  std::vector<Nodes> sources;  // of each panel: those in the sets that update it, ascending
};

// These turn `values` from the matrix into its factor, in this order, and set `inverse` to 1 / D.
// They return how many pivots they replaced.
Index factor_shorts(const Layout& L, const Subtrees& cut, double* values, double* inverse);
Index factor_panels(const Layout& L, const PanelPlan& plan, double* values, double* inverse);

// The steps of a solve, in order. The last two divide their own rows by D.
void forward_shorts(const Layout& L, const double* values, double* x);
void solve_panels(const Layout& L, const double* values, const double* inverse, double* x);
void backward_shorts(const Layout& L, const double* values, const double* inverse, double* x);

// Between the short columns and the panels. `summed` takes the sizes of the terms of each pivot.
void subtract_border(const Layout& L, double* values, const double* inverse, double* summed);
void forward_border(const Layout& L, const double* values, const double* inverse, double* x);
void backward_border(const Layout& L, const double* values, double* x);

}  // namespace psplit::sparse_ldl
