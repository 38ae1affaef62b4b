// Where no term on x can take the remainder v, the duals of the terms behind maps take it:
// y_i - W_i G_i d cancels it, if (sum G_i' W_i G_i) d = v. Each W_i says how freely y_i can move.
// A weak direction cannot hide from this, since its share of v comes back as a large d.
#pragma once

#include "stopping/duality_gap.hpp"

namespace psplit {

struct Repair {
  Gap gap;
  double estimate = kInf;  // of the error in the objective, where the gap lags or cannot be had
  Vec move;                // d
  double work = 0;
  bool too_large = false;  // for the system that follows the active set, so that the gap must lag
};

struct RepairBrief {
  double size;                 // of the objective
  double curvature;            // typical of the smooth terms, in the metric
  double enough;               // a gap that needs no improving
  double hopeful;              // an estimate that is left to fall by itself
  double effort;               // the work to allow
  In earlier;                  // an x from well before, if there is one
  double gap;                  // as the duals stand
  bool too_large;              // as the last repair found
  std::vector<Vec>* repaired;  // where to leave the best duals; may be null
};

Repair repair_duals(const Evaluation& at, const RepairBrief& brief);

}  // namespace psplit
