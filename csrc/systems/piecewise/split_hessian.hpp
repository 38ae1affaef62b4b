// The Hessian of the quadratic terms as a diagonal plus what couples the coordinates: the squares
// of a few rows, as in a factor model, or else a dense matrix that is positive semidefinite.
#pragma once

#include "systems/piecewise/kkt.hpp"

namespace psplit {

inline constexpr double kUsualShare = 0.1;  // of a dense matrix, that is separable

struct SplitHessian {
  SplitHessian(std::span<const HessianTerm> parts, Index n);

  // The rows that this term adds, or -1 if it makes the matrix dense.
  static Index factors_of(const Term& term);

  // The mean share of the whole diagonal that is separable, and the same before any rows are read.
  double separable_share() const;
  static double separable_share(const Problem& problem, const Param& whole);

  Index factors() const { return length(rows) / length(diagonal); }

  Vec diagonal;
  Vec rows, dense;  // one of them is empty
  Vec whole;        // the diagonal of the sum

 private:
  void add_rows(const MapPtr& G, In combination, double weight);
  void add_part(const HessianTerm& part);
  void split_dense(std::span<const HessianTerm> parts);
};

}  // namespace psplit
