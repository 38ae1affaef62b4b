// Steps without barriers. One backward step minimises the smooth terms, plus the Moreau envelope of
// each other term at G x + step w, plus a multiple of |x - z|^2 / 2. Long steps make few of them
// enough, however sharp the angles between constraints.
#include "methods/semismooth_newton/semismooth_newton.hpp"

#include "methods/multipliers/multipliers.hpp"
#include "methods/plateau.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

// Bounds on the curvature of the envelopes, relative to omega, and on its ratio to the primal
// regularisation unless the dual residual needs more.
constexpr double kGreatestPenalty = 1e7, kGreatestRowPenalty = 1e9, kUsualCondition = 1e13;

constexpr double kRoughGain = 0.03;  // the share of its decrement that a rough step leaves

constexpr Index kMostInnerSteps = 60;
constexpr double kInnerShare = 0.1;  // of the outer residuals, at which a backward step is done

// Rounding in G x reaches the duals times the penalty, and this many times over.
constexpr double kRoundingGrowth = 1e3;

// The method is stuck on a plateau of so many backward steps or, with no envelopes, plain steps.
constexpr double kRoundGain = 0.7;
constexpr Patience kIdleRounds{1, 30}, kIdleSteps{1, 12};

// The steps that it expects.
constexpr double kSmoothSteps = 7;
constexpr double kGuessedSteps = 12;  // from a good guess of the active set
constexpr double kUnguessedSteps = 20;
constexpr double kStepsAmongKinks = 100;  // with many pieces to guess, and no such guess

// How much longer the next backward step may be, given the Newton steps that the last one took.
double boldness_after(Index steps) {
  return steps <= 3 ? 10 : steps <= 10 ? 4 : steps < kMostInnerSteps ? 2 : 0.5;
}

class SemismoothNewton final : public Multipliers {
 public:
  SemismoothNewton(const Task& task, const Start& start) : Multipliers(task, start, false) {}

  std::string_view name() const override { return "semismooth Newton"; }

 private:
  Progress advance() override;
  void begin_backward_step();
  void raise_penalty(double boldness);

  Plateau plateau_{kRoundGain};
  double last_primal_ = kInf;
  Index inner_steps_ = 0;
  bool settled_ = false;
};

Progress SemismoothNewton::advance() {
  if (settled_) begin_backward_step();
  const double inner_before = inner_, dual_before = dual_;
  double length = 0;
  if (steps_ > 0) sample_ = grown_sample(sample_);
  find_curvatures();
  if (factor()) {
    find_direction();
    if ((length = line_search(kInf)) > 0) add_scaled(length, direction_, x_);
  } else {
    stuck_ = true;
  }
  if (!has_envelopes_) z_ = x_;
  evaluate(length);
  relax(length, dual_before);
  if (!has_envelopes_) {
    // The error after an exact step is about the square of the decrement before it.
    const double fall = ratio(decrement_, objective_size_);
    length > 2 ? void(plateau_ = Plateau(kRoundGain)) : void(plateau_.note(decrement_));
    stuck_ |= plateau_.outlasts(kIdleSteps) || (length == 0 && sample_ == 1);
    return {.dual = std::min(dual_, fall * (is_rough() ? std::max(fall, kRoughGain) : fall)),
            .superlinear = true};
  }
  const bool at_rounding = length == 0 || (inner_ > inner_before / 2 &&
                                           inner_ < kRoundingGrowth * kEps * penalty_ / omega_);
  settled_ = ++inner_steps_ >= kMostInnerSteps ||
             inner_ <= kInnerShare * std::max(primal_, dual_) || at_rounding;
  return {.primal = primal_, .dual = dual_, .superlinear = true};
}

// Moves (z, w) to the point just found, and lengthens the step on each side that lags.
void SemismoothNewton::begin_backward_step() {
  const double worst = std::max(primal_, dual_);
  plateau_.note(worst);
  stuck_ = plateau_.outlasts(kIdleRounds) || !std::isfinite(worst);

  const double boldness = boldness_after(inner_steps_);
  if (primal_ > 0.03 * last_primal_ && primal_ > 0.01 * dual_) {
    raise_penalty(boldness);
  } else if (dual_ < kRoundingGrowth * kEps * penalty_ / omega_ && primal_ < dual_) {
    penalty_ /= 10;
  }
  // A dual residual that the proximal term alone makes lies along a weak direction.
  const bool held_back = inner_ <= kInnerShare * dual_;
  const double least = held_back ? least_regularisation()
                                 : std::min(primal_regularisation_, penalty_ / kUsualCondition);
  primal_regularisation_ = std::max(primal_regularisation_ / std::max(boldness, 3.0), least);
  last_primal_ = primal_;
  inner_steps_ = 0;
  z_ = x_;
  for (Component& component : components_) {
    if (component.kind == Component::Kind::envelope) component.w = component.y;
  }
  evaluate(0);
}

// The rows that are furthest off gain the most, so that the system is no worse than it must be.
void SemismoothNewton::raise_penalty(double boldness) {
  const double ceiling = kGreatestRowPenalty * omega_, common = std::sqrt(boldness);
  penalty_ = std::min(penalty_ * common, kGreatestPenalty * omega_);
  double worst = 0;
  for (const Component& component : components_) {
    if (component.kind != Component::Kind::envelope) continue;
    const auto gap = [a = In(component.a), p = In(component.p)](Index j, double d) {
      return square(a[j] - p[j]) / d;
    };
    worst = std::max(worst, largest(length(component.a), gap, component.norms));
  }
  for (Component& component : components_) {
    if (component.kind != Component::Kind::envelope || !(worst > 0) || boldness < 1) continue;
    const auto soften = [&](Index j, double gap) {
      const double factor = 1 + (3 * boldness / common - 1) * std::sqrt(gap / worst);
      return std::max(component.rows[j] / factor, component.norms[j] * penalty_ / ceiling);
    };
    double most = 0;
    for (Index j = 0; j < length(component.a); ++j) {
      const double gap = square(component.a[j] - component.p[j]) / component.norms[j];
      most = std::max(most, gap);
      if (!component.rows.uniform()) component.rows.storage()[j] = soften(j, gap);
    }
    if (component.rows.uniform()) component.rows = soften(0, most);
  }
}

double expected_steps(const Task& task, bool is_good_guess) {
  if (task.problem.all(&Traits::has_gradient)) return kSmoothSteps;
  if (task.scaling.curvature > 0 && is_good_guess) return kGuessedSteps;
  return task.problem.any_is<Conic>() ? kStepsAmongKinks : kUnguessedSteps;
}

}  // namespace

double price_of_semismooth_newton(const Task& task) {
  return expected_steps(task, true) * Multipliers::least_step_cost(task, false);
}

Offer offer_semismooth_newton(const Task& task, const Handoff& handoff) {
  const double steps = expected_steps(task, handoff.is_good_guess());
  if (steps > expected_steps(task, true) &&
      steps * Multipliers::least_step_cost(task, false) > handoff.worth)
    return {};
  return Multipliers::offer(std::make_unique<SemismoothNewton>(task, handoff.start), steps,
                            handoff.worth);
}

}  // namespace psplit
