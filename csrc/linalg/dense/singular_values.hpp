// Singular values from the Gram matrix of the short side, where that is accurate enough.
// A matrix that is not finite gives NaN.
#pragma once

#include <functional>

#include "linalg/dense/oblong.hpp"

namespace psplit {

// Not below the largest singular value, and above it only by rounding.
double spectral_norm(const Oblong& A);

// All k of them, descending. Their sum is right to 1e-12.
void singular_values(const Oblong& A, Out s);

// X is A with each singular value lowered by `amount`, or to zero.
void shrink_singular_values(const Oblong& A, double amount, Out X);

// The same for an amount that depends on them: rule(s, lowered) applies it and returns it.
using ShrinkRule = std::function<double(In, Out)>;
ShrinkRule shrink_by(double amount);
void shrink_singular_values(const Oblong& A, const ShrinkRule& rule, Out X);

// Of one shrinking, in the units of Operator::cost.
double shrinking_cost(Index k, Index l);

}  // namespace psplit
