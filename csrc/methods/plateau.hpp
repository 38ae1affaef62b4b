// Tells when a quantity that should fall has stopped falling.
#pragma once

#include "kernels/types.hpp"

namespace psplit {

// A plateau is too long once the count of iterations exceeds `multiple` times that at which it
// began, plus `grace`.
struct Patience {
  double multiple;
  Index grace;
};

// After this long, an iteration gives up the heuristics that no proof covers.
inline constexpr Patience kGuardPatience{4, 2000};

class Plateau {
 public:
  // Only a fall below `gain` times the best value so far ends a plateau.
  explicit Plateau(double gain) : gain_(gain) {}

  // True if this value ends one.
  bool note(Index iteration, double value) {
    last_ = iteration;
    if (!(value < gain_ * best_)) return false;
    best_ = value, began_ = iteration;
    return true;
  }
  bool note(double value) { return note(last_ + 1, value); }

  bool outlasts(Patience patience) const {
    return static_cast<double>(last_ - patience.grace) >
           patience.multiple * static_cast<double>(began_);
  }

 private:
  double gain_, best_ = kInf;
  Index last_ = 0, began_ = 0;
};

}  // namespace psplit
