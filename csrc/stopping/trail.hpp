// What the points before tell about the next: how large x has been, and how it has drifted.
#pragma once

#include "stopping/verdict.hpp"

namespace psplit {

class Trail {
 public:
  explicit Trail(const Problem& problem);

  // Where to write the x of this iteration; empty unless it is one to keep.
  Out place_for(Index iteration);

  // Gives the point the exact features of a solution, and judges it.
  Verdict judge(const Scales& scales, Point& point, Evidence evidence);

 private:
  Index size_;  // of x; zero if no drift is wanted
  double first_ = 0, peak_ = 0;
  Vec recent_, earlier_;
  Index recent_at_ = 0;
};

}  // namespace psplit
