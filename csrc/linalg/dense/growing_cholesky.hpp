// The Cholesky factor of a matrix that gains and loses one row and column at a time.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

class GrowingCholesky {
 public:
  explicit GrowingCholesky(Index capacity) { rows_.reserve(capacity * (capacity + 1) / 2); }

  void clear() { rows_.clear(), order_ = 0; }

  // A line that depends on the others gets a pivot of rounding's size: solves go far along it.
  void append(In line, double diagonal);
  void remove(Index place);

  void solve(Out x) const;

 private:
  Index start_of(Index i) const { return i * (i + 1) / 2; }
  void substitute_forward(double* x) const;

  Vec rows_;  // of the lower triangle, packed
  Index order_ = 0;
};

}  // namespace psplit
