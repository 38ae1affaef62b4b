// The inner problem of a proximal Newton step: the quadratic model of the smooth terms at x, plus
// the bends.
#pragma once

#include "methods/proximal_newton/bends.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

class Model {
 public:
  // The Hessian is sum G' W G over the addends, plus the shift on its diagonal.
  struct Terms {
    std::span<const Addend> addends;
    std::span<const Bend> bends;
    In shift, x, gradient;
  };

  virtual ~Model() = default;

  // Finds a point whose residual is at most about `reduction` times that of x. Returns the work.
  virtual double minimise(const Terms& terms, double reduction, Out next) = 0;
};

// Coordinate descent along the columns of a sparse map. Null unless exactly one addend has such a
// map, and the others are diagonal.
std::unique_ptr<Model> make_sweeps(std::span<const Addend> addends);

// An exact active-set method on the dense Hessian. Null if it could cost more than `most`.
std::unique_ptr<Model> make_pivots(std::span<const Addend> addends, Index n, double most);

}  // namespace psplit
