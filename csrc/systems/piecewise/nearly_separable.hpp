// A problem that is a sum of strongly convex functions of one variable, but for a Hessian's
// factors, a few rows and L1 balls. The problems of a stack are read into one such object in turn.
#pragma once

#include "systems/piecewise/split_hessian.hpp"

namespace psplit {

class NearlySeparable {
 public:
  // What can be told without reading any entries.
  struct Outline {
    Index factors = 0;  // -1 for a dense matrix
    Index rows = 0, kinks = 0;
    Index curve = -1;  // the one separable term that is smooth and no quadratic
  };

  // Nothing if the terms are of other kinds.
  static std::optional<Outline> outline_of(const Problem& problem);

  // False if the problem has another form or is not convex, or if too much of x has no curvature.
  bool read(const Problem& problem, std::span<const Change> changes);

  Index curve = -1;
  Parts parts{Parts::Kinks::many};
  std::shared_ptr<const SplitHessian> H;

 private:
  std::vector<HessianTerm> hessian_terms_;
};

// Of its whole diagonal: a coordinate that has less curvature to itself is flat.
inline constexpr double kFlatShare = 1e-6;

}  // namespace psplit
