// The inner problem of a proximal Newton step: the quadratic model of the smooth terms at x, plus
// the piecewise linear terms.
#pragma once

#include "systems/normal_system.hpp"
#include "systems/piecewise/subdifferential.hpp"

namespace psplit {

class Model {
 public:
  // The Hessian is sum G' W G over the blocks, plus the shift on its diagonal.
  struct Terms {
    std::span<const SystemBlock> blocks;
    Subdifferentials::View subdiffs;
    In shift, x, gradient;
  };

  virtual ~Model() = default;

  // Finds a point whose residual is at most about `reduction` times that of x. Returns the work.
  virtual double minimise(const Terms& terms, double reduction, Out next) = 0;
};

// Coordinate descent along the columns of a sparse map. Exactly one block must have such a map,
// and the others must be diagonal.
bool suits_sweeps(std::span<const SystemBlock> blocks);
std::unique_ptr<Model> make_sweeps(std::span<const SystemBlock> blocks);

// The active-set method on the dense Hessian.
std::unique_ptr<Model> make_dense_model(std::span<const SystemBlock> blocks, Index n);

}  // namespace psplit
