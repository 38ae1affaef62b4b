// Block-iterative splitting: which of the blocks before the last take a step in an iteration.
#pragma once

#include <random>

#include "problem/context.hpp"

namespace psplit {

class BlockSelection {
 public:
  BlockSelection(const Settings& settings, Index count);

  bool takes_all() const { return per_iteration_ == length(waits_); }

  // phi[i] = <G z - x_i, y_i - w_i>, or NaN for a block that is still busy with its last step.
  // The result is in ascending order.
  const Indices& choose(In phi);

 private:
  std::string rule_;
  Index per_iteration_, longest_wait_;
  Indices waits_, chosen_;  // iterations since each block's last step
  Vec ranks_;
  std::mt19937_64 generator_;
};

}  // namespace psplit
