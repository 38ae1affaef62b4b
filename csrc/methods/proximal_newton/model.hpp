// The inner problem of a proximal Newton step: the quadratic model of the smooth terms at x, plus
// the piecewise linear terms.
#pragma once

#include "methods/proximal_newton/piecewise_terms.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

class Model {
 public:
  // The Hessian is sum G' W G over the blocks, plus the shift on its diagonal.
  struct Terms {
    std::span<const SystemBlock> blocks;
    std::span<const PiecewiseTerm> piecewise;
    In shift, x, gradient;
  };

  virtual ~Model() = default;

  // Finds a point whose residual is at most about `reduction` times that of x. Returns the work.
  virtual double minimise(const Terms& terms, double reduction, Out next) = 0;
};

// Coordinate descent along the columns of a sparse map. Null unless exactly one block has such a
// map, and the others are diagonal.
std::unique_ptr<Model> make_sweeps(std::span<const SystemBlock> blocks);

// An exact active-set method on the dense Hessian. Null if it could cost more than `most`.
std::unique_ptr<Model> make_pivots(std::span<const SystemBlock> blocks, Index n, double most);

}  // namespace psplit
