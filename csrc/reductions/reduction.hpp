// A smaller problem that stands in for the whole, a way back, and a check that finds what was
// wrongly left out. The stopping test judges the whole.
#pragma once

#include "methods/method.hpp"

namespace psplit {

class Reduction {
 public:
  virtual ~Reduction() = default;

  // Makes the smaller problem, at first and after each check that found it incomplete.
  virtual void reduce() = 0;
  Problem problem;
  Scaling scaling;
  Start start;

  // The residual of the smaller problem at which a check is due, if the whole is to reach `target`.
  virtual double aim(double target) const = 0;
  // A check is also due once the work has grown by this much.
  virtual double patience(double work) const = 0;

  enum class Finding {
    complete,    // the smaller problem's residual is that of the whole
    unsure,      // it must be solved further
    incomplete,  // something must be brought in
    improvable,  // the whole has the `residual`, and the next round will make that less
    useless      // it would not be much smaller
  };
  // `has_arrived` says that the method has reached the aim.
  virtual Finding check(Method& inner, bool has_arrived, double target) = 0;

  virtual void expand(In inside, Out x) const = 0;
  virtual void expand(Method& inner, Point& point) = 0;
  virtual void expand(State& state) const = 0;

  double residual = 1;      // of the whole, at the last check that found it
  bool is_barrier = false;  // the method's last step was a barrier's
  bool has_moved = true;    // the method has stepped since the last check
};

// Null stands for a reduction that does not apply from this start.
using MakeMethod = std::function<MethodPtr(const Task&, const Start&)>;
Offer offer_reduced(std::unique_ptr<Reduction> reduction, const Task& whole, MakeMethod make);

}  // namespace psplit
