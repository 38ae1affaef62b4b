// The eigenvalues of a symmetric matrix, and only those eigenvectors that are asked for.
#pragma once

#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"

namespace psplit {

// Holds the matrix in tridiagonal form. Eigenvalues ascend, and are NaN if LAPACK fails.
class SymmetricEigen {
 public:
  // Reads the lower triangle of the column-major A, and then uses A as its own storage.
  SymmetricEigen(Index n, double* A);

  Index count_above(double level) const;
  double greatest() const;
  void values(Out all) const;

  // The eigenvalues in these places, and their vectors as the columns of V.
  void pairs(Range places, Out values, double* V) const;

  // Whether so many vectors cost less one by one than all together.
  bool are_few(Index count) const;

  // Of the constructor and all the pairs, in the units of Operator::cost.
  static double cost(Index n);

 private:
  bool bisect(Range places, Out values, double* V) const;
  void divide_and_conquer(Range places, Out values, double* V) const;

  Index n_;
  double* reflectors_;
  Scratch diagonal_, beside_, factors_;
  bool finite_;
};

}  // namespace psplit
