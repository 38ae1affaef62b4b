// Products with dense matrices. Unlike BLAS they take float32 entries with float64 vectors, skip
// the zeros of the vector, and share the solver's threads.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

// A borrowed matrix whose rows are contiguous.
struct Dense {
  const void* data;
  bool single;  // float32
  Index rows, cols, stride;

  template <class Body>
  auto visit(const Body& body) const {
    return single ? body(static_cast<const float*>(data)) : body(static_cast<const double*>(data));
  }
  double operator()(Index i, Index j) const {
    return visit([&](const auto* entries) { return double{entries[i * stride + j]}; });
  }
};

enum class Entries { plain, squared };

void multiply(const Dense& M, In x, Out y, Entries = Entries::plain);
void multiply_transposed(const Dense& M, In x, Out y, Entries = Entries::plain);

// Reads only the lower triangle, or only the rows where x is not zero if those are fewer.
void multiply_symmetric(const Dense& M, In x, Out y);

// Y = M X or M' X, for `count` vectors stored one after another, in one pass over M.
void multiply_many(const Dense& M, bool transpose, Index count, In X, Out Y);

// Short rows that are not in the cache arrive slowly unless all are asked for at once.
void prefetch_if_small(const Dense& M);

// y = (M - M') x, in one pass over M.
void multiply_skew(const Dense& M, In x, Out y);

}  // namespace psplit
