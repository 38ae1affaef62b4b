// A small problem of quadratics, bounds and kinks, as a matrix and a subdifferential for each
// unknown.
//
// With g = K z + (c, 0), it is solved when -g_j is on the subdifferential of each x_j, and the
// value g_r of each row on that of its multiplier. The problems of a stack are read into one such
// object in turn, which keeps whatever has not changed.
#pragma once

#include "systems/piecewise/kkt.hpp"
#include "systems/piecewise/parts.hpp"

namespace psplit {

class PiecewiseQp {
 public:
  // Whether the terms are of kinds that may be read.
  static bool suits(const Problem& problem);

  // About how many rows it will have.
  static Index rows_of(const Problem& problem);

  // False if the problem has another form, has over `most` unknowns, or is not convex.
  bool read(const Problem& problem, std::span<const Change> changes, Index most);

  Parts parts;
  std::shared_ptr<const Kkt> kkt;
  Subdifferentials subdiffs;
  Index hessian_uses = 0;  // the problems in a row that have had this one

 private:
  bool read_coordinates(const Problem& problem);

  std::vector<HessianTerm> hessian_terms_;
};

}  // namespace psplit
