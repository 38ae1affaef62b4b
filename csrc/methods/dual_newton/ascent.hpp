// Semismooth Newton steps on the dual of a nearly separable problem.
//
// With the coupling dualised, the Lagrangian is separable, with the slopes t = q + C'y + M z. Its
// minimiser x is the gradient of the dual function, which is concave and piecewise quadratic. At a
// solution z = x for a dense matrix M, y = C x for the factors, and the other rows hold.
#pragma once

#include "methods/dual_newton/coordinates.hpp"
#include "methods/dual_newton/dualised.hpp"

namespace psplit {

class DualAscent {
 public:
  enum class End { moved, arrived, lost };

  // From a cold start. The less of the Hessian's diagonal is separable, the more steps it takes.
  static double expected_work(const Problem& problem, const NearlySeparable::Outline& outline,
                              double share);

  // `slope` is that of the quadratic terms at the origin. A guess of x, or of the multipliers of
  // the rows and balls, may be empty. Those of the last problem that arrived then stand in for it.
  // False if some bounds cross.
  bool start(const Problem& problem, const NearlySeparable& model, In slope, In x, In multipliers);
  End step();

  In x() const { return x_; }
  In multipliers() const { return In(y_).subspan(dualised_->factors); }
  double residual() const { return residual_; }
  Index steps() const { return steps_; }
  double work() const { return work_ + hessian_.work; }

 private:
  // The piece of its subdifferential along which a multiplier may move.
  struct Piece {
    Index multiplier;
    double gradient, low, high;
  };

  Subdifferential subdiff_of(Index r) const;
  In prices(In y) const { return y.subspan(dualised_->lines); }
  void measure();
  bool find_direction();
  bool solve_on_pieces();
  double search_line();
  void recenter();

  const NearlySeparable* model_ = nullptr;
  std::shared_ptr<const Dualised> dualised_;
  Coordinates coordinates_;
  DualHessian hessian_;
  Vec y_, z_, t_, x_, weights_, centers_;
  Vec kept_y_, kept_x_;          // of the last problem that arrived
  Vec levels_, signs_, misfit_;  // the gradient in y, the rows of the balls, and M (x - z)
  Vec dy_, dz_, dt_, reached_;   // the last is y + dy, with its corners exact
  std::vector<Piece> pieces_;
  double rise_ = 0,
         curvature_ = 0;  // of the dual along the step: its slope, and its fixed curvature
  double caution_ = 1;    // a factor on the damping, which falls while steps end too soon
  double residual_ = 1, first_slopes_ = 0, work_ = 0;
  Index steps_ = 0;
};

}  // namespace psplit
