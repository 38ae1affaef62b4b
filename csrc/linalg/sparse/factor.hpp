// L D L' of a sparse symmetric matrix without pivoting, which exists in any order if the matrix is
// quasi-definite. The pattern is ordered and analysed once, and then factored for any values.
#pragma once

#include <memory>

#include "kernels/sparse.hpp"

namespace psplit {

class SparseFactor {
 public:
  // `lower` is the pattern of the lower triangle: each row ends with its diagonal entry, and no
  // entry is repeated. Its values are not read. Null if a factorisation would cost more than
  // `most_cost`, or hold more than `most_entries`. The expected `uses` limit the search for an
  // order.
  static std::unique_ptr<SparseFactor> analyse(const SparseRows& lower, double most_cost,
                                               double most_entries, double uses = kInf);
  virtual ~SparseFactor() = default;

  // Times, in the dense multiply-adds of a product with a vector.
  virtual double factor_cost() const = 0;
  virtual double solve_cost() const = 0;

  // `values` follow the pattern, and no diagonal entry is zero. A pivot that rounding has robbed of
  // the sign of its diagonal entry is replaced by a safe one. Returns how many were.
  virtual Index factor(In values) = 0;

  virtual void solve(Out x) const = 0;
};

}  // namespace psplit
