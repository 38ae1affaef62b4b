// Square matrices that are held whole in a vector.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

Index order_of_square(Index entries);

// part = factor * (A + A') / 2.
void symmetric_part(In A, double factor, Out part);

// Of a symmetric matrix; minus infinity unless it is positive definite.
double log_det(In A);

// False unless the symmetric A is positive definite.
bool invert_definite(In A, Out inverse);

}  // namespace psplit
