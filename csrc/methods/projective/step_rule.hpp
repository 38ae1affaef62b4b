// The ways in which a block finds its next point (x, y) from G z and w.
#pragma once

#include "problem/block.hpp"

namespace psplit {

// The default cap on a step, over the first step: where B is flat it would grow without end.
inline constexpr double kDefaultStepCap = 1e6;
// The relative rounding that the tests of a forward step forgive.
inline constexpr double kStepRounding = 64 * kEps;
// |dx|^2 over the squared size of x, from which a move shows curvature and not rounding.
inline constexpr double kTellingMove = 1e-8;

// A block's part of phi, with the squared sizes of its x and y.
struct Separation {
  double phi, x_size, y_size;
};

// phi is summed as <G z - x, y - w>: Algorithm 3's form of it cancels badly.
inline std::array<double, 3> separation_terms(double Gz, double x, double y, double w, double d,
                                              double inverse) {
  return {(Gz - x) * (y - w), square(x) * inverse, square(y) * d};
}
Separation measure_separation(const Block& block, In Gz);

class StepRule {
 public:
  virtual ~StepRule() = default;
  virtual Separation advance(Block& block, In Gz) = 0;
};

// A step that is cut at each evaluation of B, so that another machine can make them. G z and the
// block's w must stay as they are until it ends.
class ForwardStep : public StepRule {
 public:
  struct Request {
    In at;
    Out b;  // takes B there
  };

  Separation advance(Block& block, In Gz) final;

  virtual Request begin(Block& block, In Gz) = 0;
  // Empty once the block has its new (x, y).
  virtual std::optional<Request> resume(Block& block, In Gz) = 0;

 protected:
  Separation separation_{};  // of that point
};

// The paper's map F with the block's own alpha and rho: a plain backward step if it has no B.
// Needs b = B x.
std::unique_ptr<StepRule> fixed_step();

// Algorithm 2. Needs (x, y) on the graph, which becomes its (theta hat, w hat). Each first trial
// is `growth` times the last step, or the bound of the algorithm if that is less.
std::unique_ptr<ForwardStep> backtracked_step(const Block& block, double growth, double delta,
                                              double rho_max);

// Algorithm 2 with alpha = rho, for a metric near the curvature. Its fixed point is the backward
// step of length one, however short it is, and the curvature that it meets sets its length.
inline constexpr double kLongestDampedStep = 0.5;  // exact where the metric is the curvature
std::unique_ptr<ForwardStep> damped_step(const Block& block, double delta, double rho_max);

// Two forward steps with backtracking, for a B that is only Lipschitz.
std::unique_ptr<ForwardStep> two_forward_steps(const Block& block, double growth, double delta,
                                               double rho_max);

// No search makes more trials than this: at the default delta, the step has by then shrunk by 1e60.
inline constexpr int kMostTrials = 400;
// The second half of the trials is no gentler than the default, or a delta near 1 would run out.
inline double shortening(int trial, double delta) {
  return 2 * trial < kMostTrials ? delta : std::min(delta, 0.7);
}
[[noreturn]] void fail_backtracking(const Block& block);

// Ends the solve if a pair of points shows that B is not monotone. The arguments are
// <dx, db>, |dx|^2, the squared size that sets the rounding in x, and the greatest curvature met.
void check_monotone(const Block& block, double curving, double moved, double size,
                    double greatest_curvature);

}  // namespace psplit
