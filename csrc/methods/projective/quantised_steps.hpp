// Forward steps with a quantised copy of a large dense matrix.
//
// The quantised copy multiplies only the move from an anchor, where the gradient is exact. Its
// error is in proportion to that move, and a new anchor is dropped before the error nears the
// residual.
#pragma once

#include "methods/projective/momentum.hpp"

namespace psplit {

class QuantisedSteps {
 public:
  QuantisedSteps(Block& block, Context& context);

  bool active() const { return copy_ != nullptr; }
  // Starts, if the matrix and the density of x call for it. Needs b = B x, exactly.
  void consider(double curvature);
  // Whether the error in b may have grown too large beside this residual.
  bool stale(double residual);
  // Makes b exact, and starts the next round. Gives up if rounds are too short to pay.
  void drop_anchor(Momentum& momentum);
  // Frees the quantised copy.
  void stop();

 private:
  double moved() const;

  Block& block_;
  Context& context_;
  MapPtr copy_;
  Vec anchor_;
  double error_rate_ = 0;  // of b, per unit of the move
  Index steps_ = 0, poor_rounds_ = 0;
  bool wanted_;
};

}  // namespace psplit
