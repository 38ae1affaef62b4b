#include "driver/strategies.hpp"

#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kMostGuesses = 12;  // steps that guess the active set, before the barrier

// Times the worth: a price that is still paid, and one that is still counted.
constexpr double kAffordable = 1.5, kWorthCounting = 4;
constexpr double kSetupWorth = 0.75;  // and a set-up that is risked in order to count it

// A late strategy is worth this many times the work so far, and half a second, which beats a stall.
constexpr double kLateWorth = 4, kLeastLateWorth = 2e9;

}  // namespace

Strategies::Strategies(const Problem& problem, const Scaling& scaling, Origin origin,
                       Context& context)
    : problem_(problem),
      scaling_{scaling.metric, kZeros, scaling.curvature},
      origin_(std::move(origin)),
      context_(context) {}

double Strategies::start(bool good_guess, double worth) {
  tried_dense_ = false;
  const bool guess = (good_guess && scaling_.curvature > 0) || problem_.all(&Traits::has_gradient);
  return begin(!problem_.any_is<Conic>() ? Stage::envelopes
               : guess                   ? Stage::guess
                                         : Stage::barrier,
               worth);
}

void Strategies::move_on_if_stuck(double spent) {
  if (!newton_->stuck() && --steps_left_ != 0) return;
  for (Stage next = stage_; (next = Stage{static_cast<int>(next) + 1}) != Stage::none;) {
    const bool dense = next == Stage::dense || next == Stage::last_dense;
    if (dense && (tried_dense_ || newton_->is_dense())) continue;
    begin(next, next == Stage::dense ? spent : std::max(kLateWorth * spent, kLeastLateWorth));
    if (stage_ == next) return;
  }
  newton_.reset();
}

double Strategies::begin(Stage stage, double worth) {
  Point point(problem_);
  const bool carries_on = newton_ && stage == Stage::envelopes;
  if (carries_on) newton_->report(point);
  if (!carries_on || !all_finite(point.x)) origin_(point);
  const bool barrier = stage != Stage::guess && stage != Stage::envelopes;
  const bool dense = stage == Stage::dense || stage == Stage::last_dense;
  auto next = std::make_unique<Newton>(problem_, scaling_, point, Newton::Strategy{barrier, dense},
                                       context_);
  const double most = kWorthCounting * worth;
  const double price =
      Newton::kExpectedSteps * next->plan(most / Newton::kExpectedSteps, kSetupWorth * worth);
  if (price > kAffordable * worth) return std::min(price, most);
  newton_ = std::move(next);
  tried_dense_ |= newton_->is_dense() && barrier;
  stage_ = stage;
  steps_left_ = stage == Stage::guess ? kMostGuesses : -1;
  context_.used.insert("polish");
  return price;
}

}  // namespace psplit
