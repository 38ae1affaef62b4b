// Sparse L D L' without pivoting, which exists in any order for a quasi-definite matrix.
// SciPy's sparse LU would need the GIL at each factorisation.
#pragma once

#include "kernels/sparse.hpp"

namespace psplit {

class SparseLdl {
 public:
  // `lower` holds one triangle, in which zeros cost nothing. Each pivot must keep the sign of
  // its diagonal entry; if one does not, returns false.
  bool factor(const SparseRows& lower, const Indices& order);
  void solve(Out x) const;
  double flops() const { return flops_; }

 private:
  void permute(const SparseRows& lower);
  void analyse();
  bool eliminate_row(Index k);

  Indices order_, position_;
  SparseRows A_;  // the permuted lower triangle, without its diagonal
  SparseRows L_;  // the factor, by columns
  Vec pivot_, row_;
  Indices parent_, filled_, visited_, path_;
  double flops_ = 0;
};

}  // namespace psplit
