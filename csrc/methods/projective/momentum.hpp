// The single forward step with restarted momentum.
//
// The step starts from an extrapolated x. The stored gradient is extrapolated with it, so a trial
// still costs one forward evaluation, and its (x, y) lies on the graph whatever went in.
#pragma once

#include "methods/projective/step_rule.hpp"

namespace psplit {

class Momentum final : public StepRule {
 public:
  // Needs b = B x. `curvature` is the typical one, in the block's metric.
  Momentum(const Block& block, double curvature, bool enabled);

  Separation advance(Block& block, In Gz) override;

  // The halves of one trial. G z is not read when alpha = 0.
  In propose(Block& block, In Gz);
  bool conclude(Block& block, In Gz);

  // Evaluates B at the block's x once more, and moves the stored gradients by the change.
  // Returns its size.
  double reevaluate(Block& block);

  // Forgets the past, for when x was moved from outside.
  void restart() { streak_ = 0; }
  void disable() { enabled_ = false; }

  // Norms at the last accepted point: of y - w, of x, and of b.
  double residual = 0, x_size = 0, b_size = 0;

 private:
  double beta(const Block& block) const;
  void reject(Block& block, double curvature);

  Vec t_, x_, b_;  // of the trial
  Vec x_before_, b_before_;
  Index streak_ = 0;  // steps since the last restart
  int rejections_ = 0;
  bool enabled_, affine_;
  double greatest_curvature_, rho_max_;
};

// The typical curvature of a block's B in its metric, measured near x. Needs b = B x.
double probe_curvature(Block& block);

}  // namespace psplit
