// The ways to run Newton's method, tried in turn while each stops gaining.
#pragma once

#include "methods/multipliers/multipliers.hpp"

namespace psplit {

class Strategies {
 public:
  // Writes the point from which a strategy starts afresh.
  using Origin = std::function<void(Point&)>;

  Strategies(const Problem& problem, const Scaling& scaling, Origin origin, Context& context);

  // Null while none is running.
  Newton* running() const { return newton_.get(); }

  // Starts the first, unless finishing by it is priced well over `worth`. Returns that price.
  // A good guess is a point from which the active set can be told.
  double start(bool good_guess, double worth);

  // Call before each step. `spent` is what the solve has cost, or would at the least.
  void move_on_if_stuck(double spent);

 private:
  enum class Stage { guess, barrier, dense, envelopes, last_dense, none };

  // Nothing is changed if it is too dear.
  double begin(Stage stage, double worth);

  const Problem& problem_;
  Scaling scaling_;
  Origin origin_;
  Context& context_;
  std::unique_ptr<Newton> newton_;
  Stage stage_ = Stage::none;
  Index steps_left_ = 0;
  bool tried_dense_ = false;
};

}  // namespace psplit
