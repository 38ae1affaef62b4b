// Square matrices that are held whole in a vector.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

Index order_of_square(Index entries);

// part = factor * (A + A') / 2.
void symmetric_part(In A, double factor, Out part);

// Of a symmetric matrix; minus infinity unless it is positive definite.
double log_det(In A);

// These take M = F' F by its factor.
void multiply_out(In F, Out M);
// The symmetric part of M V M, which may overwrite V. With M itself, the rounding of its large
// eigenvalues would reach the small ones.
void apply_congruence(In F, In V, Out product);
// A factor of the inverse. False if rounding has made M singular.
bool invert_factor(In F, Out inverse);

}  // namespace psplit
