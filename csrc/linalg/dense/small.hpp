// Symmetric matrices so small that LAPACK would spend most of its time on overhead. Each is held by
// rows, in its upper triangle, and its order and width are padded.
#pragma once

#include "kernels/types.hpp"

namespace psplit::small {

inline constexpr Index kRows = 8;  // that are worked on together

constexpr Index padded(Index n) { return (n + kRows - 1) / kRows * kRows; }

// Overwrites [A, B] by [U, U^-T B], where A = U'U. False unless A is positive definite.
bool factor(Index order, Index width, double* matrix);

// x = U^-T x, and x = U^-1 x, for the leading rows and columns of U.
void solve_lower(const double* U, Index width, Out x);
void solve_upper(const double* U, Index width, Out x);

// K += left' right, where those have `count` rows that are `stride` apart.
void add_product(Index order, Index count, const double* left, const double* right, Index stride,
                 double* K);

}  // namespace psplit::small
