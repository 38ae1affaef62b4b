// The plain vector operations; fused ones are written in place with loops.hpp.
#pragma once

#include "kernels/param.hpp"

namespace psplit {

// Unlike Vec(count), this can be interrupted. The first touch of memory is slower than any pass.
Vec zeros(Index count);

void fill(Out x, double value);
void copy(In x, Out y);
void scale(double a, Out x);
void add_scaled(double a, In x, Out y);  // y += a x
double dot(In x, In y);
double norm(In x);
double l1_norm(In x);
double max_abs(In x);
double distance(In x, In y);
Index count_nonzero(In x);
bool all_finite(In x);

// A metric d measures points by sum x^2 / d, and gradients and duals by sum d y^2.
double primal_norm(In x, const Param& metric);
double dual_norm(In y, const Param& metric);

void gather(In x, const Indices& at, Out picked);
void scatter(In picked, const Indices& at, Out x);

// Reproducible numbers in (-1, 1), bounded away from zero, for probing matrices.
void fill_noise(Out x, std::uint64_t seed = 0);

}  // namespace psplit
