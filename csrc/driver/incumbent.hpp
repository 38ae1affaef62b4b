// The best point and the best bound that a solve has met. Nothing else decides its status, and the
// work that has been spent plays no part.
#pragma once

#include "stopping/verdict.hpp"

namespace psplit {

inline constexpr Index kLongVariable = 100'000;

class Incumbent {
 public:
  // A proof may rest on repaired duals, but the user gets those of the point. So an answer may be
  // asked for residuals of at most `fair`.
  Incumbent(double tol, double fair) : tol_(tol), fair_(fair) {}
  // For when no better duals will come.
  void accept_any_duals() { fair_ = kInf, solved_ |= has_point() && verdict.is_within(tol_); }

  // A verdict knows one point. What others have shown may overrule it, and it may overrule them.
  // `exact` marks a fixed point of the iteration.
  // To save memory, a long x is taken from a solved point, and not kept from a `passing` one: a
  // point that the solve is on course to better.
  void offer(Point& point, Verdict& verdict, bool exact = false, bool passing = false);
  // Forgets the point, but not the bound.
  void forget() { x.clear(), solved_ = false; }

  bool has_point() const { return !x.empty(); }
  bool is_solved() const { return solved_; }
  double lower_bound() const { return bound_; }
  // No estimate is believed of an objective above this.
  double lowest() const { return lowest_; }

  Vec x;
  // Empty beside a long x, to save memory. The proof rests on the bound, so later duals will serve.
  std::vector<Vec> y;
  Verdict verdict;

 private:
  void weigh_against_history(Verdict& latest);
  void overrule(Verdict& judged) const;
  bool is_better(const Verdict& latest, bool solved) const;

  double tol_, fair_, bound_ = -kInf;
  double ceiling_ = kInf;  // which a feasible point has shown the optimum to be below
  double lowest_ = kInf;   // the least objective, with its tolerance, of a nearly feasible point
  bool solved_ = false, estimates_refuted_ = false;
  // Constraints that meet at a narrow angle allow only this violation below this objective.
  double narrowest_ = kInf, narrow_violation_ = kInf, narrow_objective_ = -kInf;
};

}  // namespace psplit
