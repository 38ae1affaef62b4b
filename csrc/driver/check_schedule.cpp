#include "driver/check_schedule.hpp"

namespace psplit {
namespace {

constexpr double kPassesOfCheck = 3;
constexpr double kCheckShare = 0.5;  // of the work, for checks that the residual calls for
constexpr double kFreeChecks = 4;    // beyond that share

// Other checks wait for so many passes and steps, and for the work to grow by at least this share.
constexpr double kPassesBetweenChecks = 16;
constexpr Index kStepsBetweenChecks = 12;
constexpr Index kNewtonStepsBetweenChecks = 30;  // their residuals seldom mislead
constexpr double kLeastGrowth = 1.0 / 8;
constexpr double kFarShortfall = 1e4;  // from here on they wait for it to double
// Those on a part of the problem prove nothing, and wait for this many times as much.
constexpr double kProvisionalDelay = 16;

// The next target is this share of the residual at which the errors should pass.
constexpr double kAimShare = 0.8;
// Of the present residual. A Newton step is dear, and may overshoot a target by far.
constexpr double kDeepestAim = 1e-3, kDeepestNewtonAim = 0.2;

constexpr double kLeastRepairEffort = 2e7;  // some 5 ms

constexpr double kSearchShare = 0.25;
constexpr double kLastSearchEffort = 4e8;

}  // namespace

CheckSchedule::CheckSchedule(double pass) : pass_(pass), next_(kPassesBetweenChecks * pass) {}

bool CheckSchedule::is_due(const Progress& progress, Index iteration, double work) const {
  if (progress.provisional) return work >= kProvisionalDelay * next_;
  if (work >= next_ && iteration >= checked_at_ + (progress.superlinear ? kNewtonStepsBetweenChecks
                                                                        : kStepsBetweenChecks))
    return true;
  return progress.worst() <= target_ &&
         checked_ <= kCheckShare * work + (kFreeChecks - 1) * kPassesOfCheck * pass_;
}

void CheckSchedule::record(const Progress& progress, Index iteration, double work, double shortfall,
                           double repair) {
  checked_ += kPassesOfCheck * pass_, repaired_ += repair, checked_at_ = iteration;
  if (progress.worst() <= target_ || shortfall * kDeepestAim < 1)
    target_ =
        progress.worst() * clip(kAimShare / shortfall,
                                progress.superlinear ? kDeepestNewtonAim : kDeepestAim, kAimShare);
  const double growth = clip(std::log(shortfall) / std::log(kFarShortfall), kLeastGrowth, 1);
  next_ = work + std::max(kPassesBetweenChecks * pass_, growth * work);
}

// Small efforts would all fail, so none is granted until half of the share is free.
double CheckSchedule::repair_effort(double work) const {
  const double share = kLeastRepairEffort + work;
  return 2 * repaired_ <= share ? share - repaired_ : 0;
}

double CheckSchedule::search_effort(double work, bool has_failed) {
  return has_failed ? kLastSearchEffort + work : kSearchShare * work;
}

}  // namespace psplit
