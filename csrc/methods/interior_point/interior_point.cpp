// Steps with barriers: Mehrotra's predictor and corrector. The centre of the proximal term and the
// multipliers of any envelopes move at every step.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/multipliers/multipliers.hpp"

namespace psplit {
namespace {

constexpr double kToBoundary = 0.99, kNearestToBoundary = 0.9999;  // shares of the longest step
constexpr double kLeastCentring = 1e-6, kMostCentring = 0.5;       // of mu, as its next target

// A corrector that shortens the step below this share of the predictor's is dropped.
constexpr double kHarmfulCorrection = 0.3;

constexpr double kWideGap = 1e-5;        // of the objective
constexpr double kShortPredictor = 0.5;  // the corrector of a shorter one is scaled down to it

// Constraints are stiffened by this factor when their give keeps the residual up.
constexpr double kDualRegularisationFactor = 30, kLeastDenseDualRegularisation = 1e-22,
                 kLeastSparseDualRegularisation = 1e-14;
constexpr double kRoundedPrimal = 1e-14;  // a relative residual that nothing can reduce

// After a lost pivot the system is softened by this factor, up to these shares of omega. With less
// room on the proximal side, the constraints stay so soft that the gap closes before they hold.
constexpr double kSoftening = 10, kMostPrimalRegularisation = 1e-6, kMostDualRegularisation = 1e-4;
constexpr int kMostSoftenings = 3;  // in one step
constexpr double kLastingPrimalRegularisation =
    1e-8;  // of omega: the most that is kept for the next step

// Of the typical entry of x: the least length of a first slack.
constexpr double kStartLength = 1e-3;

// A cone has no size of its own, and a start that is smaller than the solution jams. This factor
// on the first mu costs about three steps.
constexpr double kConeHeadroom = 1e5;

constexpr double kSteepPower = 0.7;  // at 1, a steep term would count as much as all the others

// A residual below this share of the other errors is no reason to weaken the proximal term or to
// stiffen the constraints, either of which costs the factor digits.
constexpr double kFarAhead = 1e-3;

// Envelopes beside barriers stiffen by this factor after each full step that leaves them behind.
constexpr double kEnvelopeGrowth = 3, kGreatestEnvelopePenalty = 1e7;

// The method is stuck after this many steps that gain less than this, or at a gap of rounding.
constexpr Index kMostIdleBarrierSteps = 15, kMostBarrierSteps = 300;
constexpr double kBarrierGain = 0.9, kRoundedGap = 1e-17;

}  // namespace

// A logarithm is a barrier already. With many rows, the one added to it would take nearly all of
// the gap, and leave the few other pairs jammed at their bounds.
void Newton::weigh_barriers() {
  double others = 0;
  for (const Component& component : components_)
    others += component.barrier && !component.steep ? component.barrier->degree() : 0;
  for (Component& component : components_) {
    if (!component.barrier) continue;
    const double own = component.barrier->degree();
    if (component.steep && others > 0 && others < own)
      component.weight = std::pow(others / own, kSteepPower);
    degree_ += component.weight * own;
  }
}

// Fits each row to its kink or its nearest bound by least squares, and centres the barriers there.
bool Newton::enter_barriers() {
  find_curvatures();
  for (Index i = 0; i < length(components_); ++i) {
    const Component& component = components_[i];
    SystemBlock& block = system_->blocks[i];
    if (!component.barrier) continue;
    // Updates and downdates keep their places, so that the pattern stays the same.
    fill(block.W.updates.value, 0);
    fill(block.W.downdates.value, 0);
    for (Index j = 0; j < block.rows; ++j)
      block.W.diagonal[j] = block.W.diagonal[j] > 0 ? omega_ / component.norms[j] : 0;
    component.barrier->anchor(component.a, block.offset);
    fill(block.dual, 0);
  }
  if (!factor()) return false;
  find_direction();
  add_scaled(line_search(1), direction_, x_);
  z_ = x_;
  const double omega = omega_;
  evaluate();

  // How far the fit left each constraint, and how hard it had to pull.
  double reach = 0;
  for (Index i = 0; i < length(components_); ++i) {
    const Component& component = components_[i];
    if (!component.barrier || has_full_domain(component.op)) continue;
    const Scratch way(length(component.a));
    const In force = system_->blocks[i].dual_step;
    component.barrier->anchor(component.a, way);
    for (Index j = 0; j < length(way); ++j) {
      reach = std::max({reach, square(way[j]) / component.norms[j],
                        square(force[j] / omega) * component.norms[j]});
    }
  }
  weigh_barriers();
  const double typical = square(kStartLength * size_of_x()) / static_cast<double>(problem_.n);
  double mu = std::max(omega * reach, degree_ > 0 ? parts_ / degree_ : 0);
  if (!(mu > 0)) mu = typical > 0 ? omega * typical : 1;
  if (has_cones_) mu *= kConeHeadroom;
  for (Component& component : components_) {
    if (!component.barrier) continue;
    Vec lengths(component.a.size());
    for (Index j = 0; j < length(lengths); ++j)
      lengths[j] = std::sqrt(component.weight * mu / omega * component.norms[j]);
    component.barrier->start(component.a, component.weight * mu, Param(std::move(lengths)));
  }
  evaluate();
  return std::isfinite(mu);
}

// Softens the proximal term and the constraints until no pivot is lost.
bool Newton::factor_soundly() {
  for (int round = 0;; ++round) {
    find_curvatures();
    if (!factor()) return false;
    if (!system_->lost_pivots() || round == kMostSoftenings) return true;
    const bool softens = primal_regularisation_ < kMostPrimalRegularisation * omega_,
               gives = dual_regularisation_ < kMostDualRegularisation;
    if (!softens && !gives) return true;
    if (softens) primal_regularisation_ *= kSoftening;
    if (gives) dual_regularisation_ *= kSoftening;
  }
}

// Returns the longest steps that stay inside.
StepLengths Newton::aim_barriers(double mu, double correction) {
  for (Index i = 0; i < length(components_); ++i) {
    if (components_[i].barrier)
      components_[i].barrier->aim(components_[i].a, components_[i].weight * mu, correction,
                                  system_->blocks[i]);
  }
  find_direction();
  StepLengths most{0, 0};
  for (Index i = 0; i < length(components_); ++i) {
    if (!components_[i].barrier) continue;
    const StepLengths own = components_[i].barrier->follow(components_[i].a, system_->blocks[i]);
    most = {greater(most.primal, own.primal), greater(most.dual, own.dual)};
  }
  // Beside quadratics, what the two sides spoil by moving apart is mended by the next full step.
  const auto plain = [](const Component& component) {
    const Traits& traits = component.op.traits();
    return traits.affine ||
           (component.barrier && !traits.has_gradient && !component.op.as<Domain>());
  };
  if (!std::ranges::all_of(components_, plain))
    most.primal = most.dual = greater(most.primal, most.dual);
  return {1 / most.primal, 1 / most.dual};
}

// The part of the relative primal residual that the give of the constraints leaves after a step.
double Newton::residual_of_regularisation() const {
  double total = 0;
  for (Index i = 0; i < length(components_); ++i) {
    if (components_[i].barrier && components_[i].op.traits().constraint)
      total = std::hypot(total, dual_norm(system_->blocks[i].dual_step, components_[i].norms));
  }
  return ratio(total * dual_regularisation_ / firm_omega(omega_), size_of_x());
}

double Newton::products_after(StepLengths steps) const {
  double total = 0;
  for (const Component& component : components_)
    total += component.barrier ? component.barrier->products_after(steps) : 0;
  return total;
}

Progress Newton::barrier_step() {
  const auto within = [](StepLengths steps, double share) {
    return StepLengths{lesser(share * steps.primal, 1), lesser(share * steps.dual, 1)};
  };
  const auto give_up = [&] {
    stuck_ = true;
    return Progress{.primal = 1, .superlinear = true};
  };
  if (steps_ == 0 && !enter_barriers()) return give_up();
  if (!factor_soundly()) return give_up();
  const double products = products_after({0, 0});
  // While the gap is wide, the predictor only sets targets and need not be exact. The variables of
  // cones are often free, and leave a factor too rough even for that.
  system_->set_refining(has_cones_ || !(products > kWideGap * objective_size_));
  const StepLengths predicted = within(aim_barriers(0, 0), 1);
  system_->set_refining(true);
  const double fall = ratio(products_after(predicted), products);
  const double mu =
      clip(fall * fall * fall, kLeastCentring, kMostCentring) * ratio(products, degree_);
  StepLengths steps = predicted;
  std::optional<double> known;  // the products after `steps`
  if (degree_ > 0) {
    const double reach = std::sqrt(predicted.primal * predicted.dual);
    const double share = clip(1 - fall, kToBoundary, kNearestToBoundary);
    steps = within(aim_barriers(mu, reach < kShortPredictor ? reach : 1), share);
    if (steps.primal * steps.dual < square(kHarmfulCorrection * reach) ||
        known.emplace(products_after(steps)) > 2 * products) {
      known.reset();
      steps = within(aim_barriers(std::max(mu, kHarmfulCorrection * products / degree_), 0),
                     kToBoundary);
    }
  }
  const double length = line_search(steps.primal), shortening = length / steps.primal;
  steps = {length, shortening * steps.dual};
  const double left = known && shortening == 1 ? *known : products_after(steps);
  if (!all_finite(direction_) || !(left < kInf)) return give_up();

  add_scaled(length, direction_, x_);
  z_ = x_;
  for (Component& component : components_) {
    if (component.barrier) component.barrier->move(steps);
  }
  const double primal_before = primal_, dual_before = dual_;
  evaluate();
  const double gap = ratio(left, objective_size_ + left);
  // Omega can fall by orders of magnitude as x grows, which must not leave the proximal term stiff.
  if (!has_envelopes_)
    primal_regularisation_ =
        std::min(primal_regularisation_, kLastingPrimalRegularisation * omega_);
  relax(shortening, dual_ > kFarAhead * std::max(primal_, gap) ? dual_before : kInf);
  if (primal_ > std::max({kRoundedPrimal, primal_before / 10, kFarAhead * gap}) &&
      3 * length * residual_of_regularisation() > primal_) {
    dual_regularisation_ =
        std::max(dual_regularisation_ / kDualRegularisationFactor,
                 is_dense() ? kLeastDenseDualRegularisation : kLeastSparseDualRegularisation);
  }
  if (has_envelopes_ && shortening > 0.5) {
    for (Component& component : components_) {
      if (component.kind == Component::Kind::envelope) component.w = component.y;
    }
    if (primal_ > 0.1 * gap)
      penalty_ = std::min(kEnvelopeGrowth * penalty_, kGreatestEnvelopePenalty * omega_);
    evaluate();
  }

  const bool gained =
      left < kBarrierGain * least_products_ || std::max(primal_, dual_) < kBarrierGain * best_;
  if (gained) least_products_ = std::min(least_products_, left);
  if (gained) best_ = std::min(best_, std::max(primal_, dual_));
  idle_rounds_ = gained ? 0 : idle_rounds_ + 1;
  stuck_ = idle_rounds_ > kMostIdleBarrierSteps || steps_ >= kMostBarrierSteps ||
           (degree_ > 0 && gap < kRoundedGap) || !std::isfinite(primal_ + dual_);
  return {.primal = std::max(primal_, gap), .dual = dual_, .superlinear = true};
}

}  // namespace psplit
