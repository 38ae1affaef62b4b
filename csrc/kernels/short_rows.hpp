// Sums of rows too short to share among threads. Inline, so that they are compiled for the caller's
// instruction set.
#pragma once

#include "kernels/isa.hpp"
#include "kernels/types.hpp"

namespace psplit {

inline void add_multiple(double factor, const double* from, double* to, Index count) {
  PSPLIT_INDEPENDENT
  for (Index j = 0; j < count; ++j) to[j] += factor * from[j];
}

// to += the sum over k of factors[k] * row(k), four rows at a time.
template <class Row>
void add_combination(In factors, const Row& row, double* to, Index count) {
  Index k = 0;
  for (; k + 4 <= length(factors); k += 4) {
    const double *a = row(k), *b = row(k + 1), *c = row(k + 2), *d = row(k + 3);
    const double p = factors[k], q = factors[k + 1], r = factors[k + 2], s = factors[k + 3];
    PSPLIT_INDEPENDENT
    for (Index j = 0; j < count; ++j) to[j] += (p * a[j] + q * b[j]) + (r * c[j] + s * d[j]);
  }
  for (; k < length(factors); ++k) add_multiple(factors[k], row(k), to, count);
}

}  // namespace psplit
