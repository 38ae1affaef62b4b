// Products on the short side of a dense matrix, shared out along its long side.
#pragma once

#include <algorithm>

#include "kernels/types.hpp"

namespace psplit {

// A column-major matrix, read as the k x l matrix A: itself, or else its transpose.
struct Oblong {
  const double* data;
  Index k, l;
  bool transposed;

  // Either way up, so that k <= l.
  static Oblong of(In entries, Index rows, Index cols) {
    return {entries.data(), std::min(rows, cols), std::max(rows, cols), rows > cols};
  }

  In entries() const { return {data, static_cast<std::size_t>(k * l)}; }
  Oblong with(In other) const { return {other.data(), k, l, transposed}; }
  Index stride() const { return transposed ? l : k; }
  Index start_of(Index column) const { return transposed ? column : column * k; }
};

// G = A A', both triangles.
void short_gram(const Oblong& A, Out G);

// X = keep X + V diag(gains) V' A, where V has k rows and X is laid out as A is.
void filter_short_side(const Oblong& A, const double* V, In gains, double keep, Out X);

}  // namespace psplit
