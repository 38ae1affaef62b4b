// How much work a first-order method has done, and how much it seems to have left.
#pragma once

#include "methods/method.hpp"

namespace psplit {

class Outlook {
 public:
  Progress step(Method& method, double target, const Context& context) {
    const double before = context.work;
    const Progress progress = method.step(target);
    if (progress.provisional) return progress;
    spent_ += context.work - before;
    least_ = std::min(least_, progress.worst());
    return progress;
  }

  double spent() const { return spent_; }
  double residual() const { return reviewed_; }  // the least before the last review

  // The work to reach `target`, at the rate since the last review.
  double review(double target) {
    const double gain = std::log(reviewed_ / least_);
    const double needed = std::log(least_ / std::max(target, kEps));
    const double since = spent_ - std::exchange(reviewed_at_, spent_);
    reviewed_ = std::exchange(least_, kInf);
    return gain > 0 ? since * needed / gain : kInf;
  }

 private:
  double spent_ = 0, reviewed_at_ = 0, least_ = kInf, reviewed_ = 1;
};

}  // namespace psplit
