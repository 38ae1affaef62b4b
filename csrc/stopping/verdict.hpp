// The test behind "solved". It sees only a point, term by term, and so holds every method to the
// same standard.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

// All but the objective are relative, and are compared with `tol`.
struct Verdict {
  double objective = std::nan("");
  double primal = kInf;     // u: how far each term's point is from its map times x
  double dual = kInf;       // v: how far the duals are from cancelling
  double violation = kInf;  // the part of `primal` that is due to constraints
  double gap = kInf;        // an estimate of the error in the objective, over its allowance
  bool certified = false;   // the gap is a proven bound

  // On a costly solve the gap and the constraints, which make the promise, count for more than
  // the residuals, which lag far behind them under sublinear convergence.
  double error(bool costly) const;
};

// The sum of the finite terms at x; NaN if a term has no value.
double objective_at(const Problem& problem, In x);

class StoppingTest {
 public:
  StoppingTest(const Problem& problem, Context& context) : problem_(problem), context_(context) {}

  // May move point.x a little, to give it exact zeros and bounds.
  Verdict assess(Point& point, double stiffness);

  const Scaling& scaling();

 private:
  struct Totals;

  void snap(Point& point) const;
  Verdict measure(Point& point, double stiffness);
  double typical_slope(const Point& point, double x_size) const;
  void add_term(Index i, const Point& point, Out v, Totals& totals);
  bool objective_is_zero(const Totals& totals, double bent, Verdict& verdict);
  double curvature_at(double x_size);
  double proven_bound(In v);
  const Param& rows_of(Index i);

  const Problem& problem_;
  Context& context_;
  std::map<Index, Param> rows_;
  std::optional<Vec> convexity_;    // the diagonal curvature that every direction is sure to have
  std::optional<double> bendable_;  // the value at the origin of the losses that are not quadratic
  double peak_ = 0;                 // the largest point seen
  double first_size_ = 0;           // of the first x that was not zero
};

}  // namespace psplit
