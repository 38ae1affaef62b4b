// Anderson's acceleration of a fixed-point iteration: the next point combines the last few, so as
// to cancel their residuals.
#pragma once

#include "kernels/param.hpp"

namespace psplit {

class Anderson {
 public:
  explicit Anderson(Index n);

  // For a new iteration, or a new metric.
  void clear() { count_ = 0; }

  // Replaces `image`, the iteration's image of `point`, with the next point. False if the last
  // combination made the residual worse, in which case that is a plain step from before it.
  bool extrapolate(In point, const Param& inverse_metric, Out image);

 private:
  static constexpr Index kDepth = 6;

  Out slot(Vec& all, Index k) const { return Out(all).subspan(k * n_, n_); }
  bool find_weights(Out weights) const;

  Index n_, count_ = 0;
  Vec residuals_, steps_;  // the last few, and the plain steps that they call for
  double products_[kDepth][kDepth] = {};
};

}  // namespace psplit
