// Steps with barriers: Mehrotra's predictor and corrector. The centre of the proximal term and the
// multipliers of any envelopes move at every step.
#include "methods/interior_point/interior_point.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/square.hpp"
#include "methods/multipliers/multipliers.hpp"
#include "methods/plateau.hpp"
#include "problem/geometric_scaling.hpp"

namespace psplit {
namespace {

constexpr double kToBoundary = 0.99, kNearestToBoundary = 0.9999;  // shares of the longest step
constexpr double kLeastCentring = 1e-6, kMostCentring = 0.5;       // of mu, as its next target

// A corrector that shortens the step below this share of the predictor's is dropped.
constexpr double kHarmfulCorrection = 0.3;

constexpr double kShortPredictor = 0.5;  // the corrector of a shorter one is scaled down to it

// A short predictor that the residuals resist by this share of the gap calls for a homogeneous
// step.
constexpr double kHomogeneousResistance = 0.01, kMostHomogeneousCentring = 0.9;

constexpr double kBacktrack = 0.8;  // of a step that leaves a cone too far from the central path
constexpr int kMostBacktracks = 30;

constexpr double kConeHeadroom = 10;  // for the duals of a cold start: in a cone they grow slowly

// The end of an earlier run is a better start than a cold one up to this residual. Its first gap
// grows with its residual by the second factor, from the third.
constexpr double kWarmResidual = 0.5, kWarmPush = 5, kLeastWarmPush = 1e-8;

// The proximal terms weigh this share of the error, within limits. A dense factor needs far less.
constexpr double kRegularisation = 1e-6, kLeastRegularisation = 1e-14, kMostRegularisation = 1e-10;
constexpr double kDenseRegularisation = 1e-8;
constexpr double kStaticRegularisation = 1e-9;
constexpr double kRefinedError = 1e-7;  // of a direction, as a share of the iterate's own error

constexpr double kLeastProduct = 1e-280;  // leaves a multiplier positive, and no more
constexpr double kSteepPower = 0.7;  // at 1, a steep term would count as much as all the others

// Envelopes beside barriers stiffen by this factor after each full step that leaves them behind.
constexpr double kEnvelopeGrowth = 3, kGreatestEnvelopePenalty = 1e7;

// The method is stuck when neither its gap nor its residuals gain, or at a gap of rounding.
constexpr Patience kIdleBarrierSteps{1, 15};
constexpr Index kMostBarrierSteps = 300;
// Near enough for another method to finish, it is stuck too after a few steps that are this short.
constexpr double kJammedStep = 0.05;
constexpr Index kMostJammedSteps = 3;
constexpr double kBarrierGain = 0.9, kRoundedGap = 1e-17;

// An objective counts as at least this share of omega times x squared, since it may tend to zero.
constexpr double kZeroObjective = 1e-9;

// The growth of x or of the duals at which a certificate is tried: first, and again.
constexpr double kFirstAlarm = 1e3, kNextAlarm = 10;

constexpr double kExpectedBarrierSteps = 15;

StepLengths within(StepLengths steps, double share) {
  return {lesser(share * steps.primal, 1), lesser(share * steps.dual, 1)};
}

class InteriorPoint final : public Multipliers {
 public:
  InteriorPoint(const Task& task, const Start& start)
      : Multipliers(task, start, true),
        is_warm_(start.method == "interior point" && !start.x.empty()) {}

  std::string_view name() const override { return "interior point"; }

 private:
  struct Sizes {
    double slack = 0, dual = 0;
  };

  Progress advance() override;
  void weigh_barriers();
  bool fit_least_squares(bool with_anchors, bool with_gradients);
  Sizes sizes_at_fit() const;
  double steep_slope(double slack);
  void start_barriers(double mu);
  bool start_cold();
  bool start_warm();
  void regularise(double error);
  void aim_at(const Aim& aim);
  StepLengths follow(const Aim& aim);
  StepLengths solve_for(const Aim& aim);
  double resistance() const;
  template <class Body>
  void for_each_part(std::vector<Vec>& kept, const Body& body);
  double add_tau(Aim aim, double tau);
  StepLengths homogeneous_steps(double products, double affine_resistance);
  StepLengths plain_steps(double products, StepLengths predicted);
  double products_after(StepLengths steps) const;

  Plateau gaps_{kBarrierGain}, residuals_{kBarrierGain};
  double degree_ = 0, error_ = 1;
  std::vector<Vec> affine_, along_tau_;
  Sizes alarm_;
  Index jammed_ = 0;  // steps in a row
  bool is_warm_;
};

// A logarithm is a barrier already. With many rows, the one added to it would take nearly all of
// the gap, and leave the few other pairs jammed at their bounds.
void InteriorPoint::weigh_barriers() {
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

// Weighs every row alike, and solves for the move that takes each to its kink or its nearest bound,
// or that cancels the gradients, or both.
bool InteriorPoint::fit_least_squares(bool with_anchors, bool with_gradients) {
  regularise(1);
  for (Index i = 0; i < length(components_); ++i) {
    const Component& component = components_[i];
    SystemBlock& block = system_->blocks[i];
    block.dual.assign(component.barrier ? block.rows : 0, 0);
    if (!component.barrier) continue;
    with_anchors ? component.barrier->anchor(component.a, block.offset) : fill(block.offset, 0);
    if (with_anchors != with_gradients && with_gradients) continue;
    block.regularisation = component.norms.times(dual_regularisation_ / omega_);
    // Updates and downdates keep their places, so that the pattern stays the same.
    Curvature& W = block.W;
    fill(W.updates.value, 0), fill(W.downdates.value, 0);
    for (Index j = 0; W.has_diagonal && j < block.rows; ++j)
      W.diagonal[j] = W.diagonal[j] > 0 ? omega_ / component.norms[j] : 0;
    fill(W.congruence, 0);
    const Index order = order_of_square(length(W.congruence));
    for (Index j = 0; j < order; ++j)
      W.congruence[j * (order + 1)] = std::pow(omega_ / component.norms[0], 0.25);
    for (Index c = 0; !W.has_diagonal && c < W.updates.rows(); ++c) {
      const Index p = W.updates.start[c] + c - W.updates.column[W.updates.start[c]];
      W.updates.value[p] = std::sqrt(omega_ / component.norms[c]);
    }
  }
  if (with_anchors && !factor()) return false;
  system_->refinement().is_on = false;  // a start need not be exact
  system_->balance(with_gradients ? In(known_dual_) : In(), direction_);
  return all_finite(direction_);
}

// What the data suggest, in the metric: a mean of square roots, which few outliers cannot sway.
InteriorPoint::Sizes InteriorPoint::sizes_at_fit() const {
  std::array<double, 2> roots{}, counts{};
  for (const Component& component : components_) {
    if (!component.barrier) continue;
    const Scratch slack(length(component.a)), dual(length(slack));
    fill(slack, 0), fill(dual, 0);
    component.barrier->natural_sizes(component.a, slack, dual);
    for (Index j = 0; j < length(slack); ++j) {
      if (slack[j] > 0)
        roots[0] += std::sqrt(slack[j] / std::sqrt(component.norms[j])), ++counts[0];
      if (dual[j] > 0) roots[1] += std::sqrt(dual[j] * std::sqrt(component.norms[j])), ++counts[1];
    }
  }
  const auto mean = [&](int k) { return counts[k] > 0 ? square(roots[k] / counts[k]) : 0; };
  return {mean(0), mean(1)};
}

// A steep term has no sizes of its own. This puts it where its arguments have the size `slack`, and
// returns its slope there.
double InteriorPoint::steep_slope(double slack) {
  double slope = 0;
  for (Component& component : components_) {
    if (!component.steep || !(slack > 0)) continue;
    const Index m = length(component.a);
    Vec lengths(m), y(m);
    for (Index j = 0; j < m; ++j) lengths[j] = slack * std::sqrt(component.norms[j]);
    component.barrier->start(y, y, kLeastProduct, Param(std::move(lengths)));
    component.barrier->duals(y);
    slope = std::max(slope, dual_norm(y, component.norms) / std::sqrt(static_cast<double>(m)));
  }
  return slope;
}

void InteriorPoint::start_barriers(double mu) {
  const double omega = omega_;
  for (Component& component : components_) {
    if (!component.barrier) continue;
    Vec lengths(component.a.size());
    each(
        length(lengths),
        [out = Out(lengths), k = component.weight * mu / omega](Index j, double d) {
          out[j] = std::sqrt(k * d);
        },
        component.norms);
    component.barrier->start(component.a, component.y, component.weight * mu,
                             Param(std::move(lengths)));
  }
  z_ = x_;
  evaluate();
}

// As in Mehrotra's start, one fit sizes the slacks and another the duals.
bool InteriorPoint::start_cold() {
  const auto largest_of = [&](const auto& body) {
    double most = 0;
    for (Index i = 0; i < length(components_); ++i) {
      if (components_[i].barrier && !has_full_domain(components_[i].op))
        most = std::max(most, body(system_->blocks[i], components_[i].norms));
    }
    return std::sqrt(most);
  };
  const auto largest_move = [](const SystemBlock& block, const Param& norms) {
    return largest(
        block.rows,
        [a = In(block.G_dx), e = In(block.offset)](Index j, double d) {
          return square(a[j] - e[j]) / d;
        },
        norms);
  };
  const Sizes natural = sizes_at_fit();
  const bool has_sets = !problem_.all(has_full_domain);
  if (has_sets && !fit_least_squares(true, false)) return false;
  const double slack = std::max(largest_of(largest_move), natural.slack);
  if (has_sets && !fit_least_squares(false, true)) return false;
  const double dual = std::max(
      {omega_ * largest_of(largest_move), natural.dual, curvature_ * slack, steep_slope(slack)});
  if (std::isnormal(dual / slack))
    first_omega_ = omega_ = (has_cones_ ? kConeHeadroom : 1) * dual / slack;
  if (!fit_least_squares(true, true)) return false;
  const double way = line_search(1), omega = omega_;
  add_scaled(way, direction_, x_);
  const double reach = std::max(largest_of(largest_move), natural.slack);
  evaluate();
  omega_ = omega;
  for (Index i = 0; i < length(components_); ++i) {
    if (components_[i].barrier) copy(system_->blocks[i].dual_step, components_[i].y);
  }
  double mu = std::max(omega * square(reach), ratio(parts_, degree_));
  if (!std::isnormal(mu)) mu = omega;
  start_barriers(mu);
  return true;
}

// The smaller the residual of the start, the less it is pushed into the interior. False if it is
// so far off that the steps would jam.
bool InteriorPoint::start_warm() {
  double y_size = 0;
  for (Component& component : components_) {
    if (!component.barrier) continue;
    component.y = start_duals(component);
    y_size = std::max(y_size, dual_norm(component.y, component.norms));
  }
  const double x_size = size_of_x(), before = omega_;
  if (std::isnormal(y_size / x_size)) omega_ = y_size / x_size;
  const double push = std::max(kWarmPush * std::pow(start_residual_, 1.5), kLeastWarmPush);
  start_barriers(push * omega_ * square(x_size) / degree_);
  if (std::max(primal_, dual_) <= kWarmResidual) return true;
  omega_ = before;
  fill(x_, 0), fill(z_, 0);
  evaluate();
  return false;
}

// The regularisation falls with the error. A sparse factor needs more, which refinement takes out.
void InteriorPoint::regularise(double error) {
  const double level = clip(kRegularisation * error, kLeastRegularisation, kMostRegularisation);
  dual_regularisation_ = level;
  primal_regularisation_ =
      omega_ * level * (is_dense() && !has_envelopes_ ? kDenseRegularisation : 1);
  system_->refinement() = {.extra = std::max(kStaticRegularisation / level - 1, 1e-3),
                           .level = level,
                           .allowed = square(kRefinedError * error * size_of_x()) * omega_ / level};
}

void InteriorPoint::aim_at(const Aim& aim) {
  for (Index i = 0; i < length(components_); ++i) {
    if (!components_[i].barrier) continue;
    Aim own = aim;
    own.mu *= components_[i].weight;
    components_[i].barrier->aim(components_[i].a, own, system_->blocks[i]);
  }
}

// Returns the longest steps that stay inside.
StepLengths InteriorPoint::follow(const Aim& aim) {
  StepLengths most{0, 0};
  for (Index i = 0; i < length(components_); ++i) {
    if (!components_[i].barrier) continue;
    const StepLengths own =
        components_[i].barrier->follow(components_[i].a, aim, system_->blocks[i]);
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

StepLengths InteriorPoint::solve_for(const Aim& aim) {
  aim_at(aim);
  context_.work += products_cost_ / 3;
  find_direction(aim.residuals);
  return follow(aim);
}

double InteriorPoint::resistance() const {
  double total = dot(v_, direction_);
  for (const Component& component : components_)
    total += component.barrier ? component.barrier->resistance(component.a) : 0;
  return total;
}

// Calls body(current, kept) for each vector of the system's direction and of `kept`.
template <class Body>
void InteriorPoint::for_each_part(std::vector<Vec>& kept, const Body& body) {
  kept.resize(1 + 2 * components_.size());
  body(direction_, kept[0]);
  for (Index i = 0; i < length(components_); ++i)
    body(system_->blocks[i].G_dx, kept[1 + 2 * i]),
        body(system_->blocks[i].dual_step, kept[2 + 2 * i]);
}

// Adds to the direction the one that goes with a change in tau. Returns the longest step in the
// homogeneous model.
double InteriorPoint::add_tau(Aim aim, double tau) {
  aim.products += 2 * tau, aim.residuals += tau, aim.longest = 1 / greater(1 + tau, 1e-3) * 2;
  for_each_part(along_tau_, [=](Vec& current, const Vec& kept) { add_scaled(tau, kept, current); });
  aim_at(aim);
  const StepLengths most = follow(aim);
  const double inverse = 1 / lesser(most.primal, most.dual) - tau;
  return 1 / greater(inverse, 0);
}

// In the homogeneous model every variable is a multiple of tau, which is kept at one by dividing
// them all. A start that is too small then grows, where a plain step would jam.
StepLengths InteriorPoint::homogeneous_steps(double products, double affine_resistance) {
  const double mu = products / degree_;
  for_each_part(affine_, [](const Vec& current, Vec& kept) { kept = current; });
  solve_for({.products = 2});
  const double weight = products + mu - resistance();
  for_each_part(along_tau_, [](const Vec& current, Vec& kept) { kept = current; });
  for_each_part(affine_, [](Vec& current, Vec& kept) { current.swap(kept); });
  const double affine_tau = weight > 0 ? affine_resistance / weight : 0;
  const double reach = lesser(add_tau({}, affine_tau), 1);
  for (Component& component : components_) {
    if (component.barrier) component.barrier->keep_second_order();
  }
  const double sigma = clip(std::pow(1 - reach, 3), kLeastCentring, kMostHomogeneousCentring);
  double tau = 0, step = 0;
  for (double correction : {reach < kShortPredictor ? reach : 1, 0.0}) {
    const double centring = correction == 0 ? std::max(sigma, kHarmfulCorrection) : sigma;
    const Aim aim{centring * mu, 1 - correction * affine_tau * (1 + affine_tau), 1 - centring,
                  correction};
    solve_for(aim);
    tau = weight > 0 ? resistance() / weight : 0;
    step = lesser(kToBoundary * add_tau(aim, tau), 1);
    if (step >= kHarmfulCorrection * reach) break;
  }
  return {step / (1 + step * tau), step / (1 + step * tau)};
}

StepLengths InteriorPoint::plain_steps(double products, StepLengths predicted) {
  const double fall = greater(ratio(products_after(predicted), products), 0);
  const double mu = clip(fall * fall * fall, kLeastCentring, kMostCentring) * products / degree_;
  const double reach = std::sqrt(predicted.primal * predicted.dual);
  for (Component& component : components_) {
    if (component.barrier) component.barrier->keep_second_order();
  }
  const StepLengths steps =
      within(solve_for({.mu = mu, .correction = reach < kShortPredictor ? reach : 1}),
             clip(1 - fall, kToBoundary, kNearestToBoundary));
  if (steps.primal * steps.dual >= square(kHarmfulCorrection * reach) &&
      products_after(steps) <= 2 * products)
    return steps;
  return within(solve_for({.mu = std::max(mu, kHarmfulCorrection * products / degree_)}),
                kToBoundary);
}

double InteriorPoint::products_after(StepLengths steps) const {
  double total = 0;
  for (const Component& component : components_)
    total += component.barrier ? component.barrier->products_after(steps) : 0;
  return total;
}

Progress InteriorPoint::advance() {
  const auto give_up = [&] {
    stuck_ = true;
    return Progress{.primal = 1, .superlinear = true};
  };
  if (steps_ == 0) {
    weigh_barriers();
    if (!(is_warm_ && start_ && degree_ > 0 && start_warm()) && !start_cold()) return give_up();
  }
  regularise(error_);
  find_curvatures();
  if (!factor()) return give_up();
  const double products = products_after({0, 0});
  StepLengths steps = within(solve_for({}), 1);
  // A term that is neither conic nor quadratic has no homogeneous model.
  const bool is_homogeneous = std::ranges::none_of(components_, &Component::is_nonlinear);
  const double theta = degree_ > 0 ? resistance() / products : 0;
  if (degree_ > 0)
    steps = is_homogeneous && std::abs(theta) > kHomogeneousResistance &&
                    lesser(steps.primal, steps.dual) < kShortPredictor
                ? homogeneous_steps(products, theta * products)
                : plain_steps(products, steps);
  for (int round = 0; has_cones_ && round < kMostBacktracks; ++round) {
    const auto is_central = [&, mu = products_after(steps) / degree_](const Component& component) {
      return !component.barrier || component.barrier->is_central(steps, mu);
    };
    if (std::ranges::all_of(components_, is_central)) break;
    steps = {kBacktrack * steps.primal, kBacktrack * steps.dual};
  }
  const double length = line_search(steps.primal, greater(steps.primal, 1)),
               shortening = length / steps.primal;
  steps = {length, shortening * steps.dual};
  const double left = greater(products_after(steps), 0);
  if (!all_finite(direction_) || !(left < kInf)) return give_up();

  add_scaled(length, direction_, x_);
  z_ = x_;
  for (Component& component : components_) {
    if (component.barrier) component.barrier->move(steps);
  }
  evaluate();
  const double gap =
      ratio(left, objective_size_ + left + kZeroObjective * first_omega_ * square(size_of_x()));
  relax(shortening, kInf);
  error_ = std::max({primal_, dual_, gap});
  // Without a solution, one side grows without limit while the other's residual stays.
  const Sizes sizes{size_of_x(), y_size_};
  if (steps_ == 0) alarm_ = {kFirstAlarm * sizes.slack, kFirstAlarm * sizes.dual};
  const bool is_far = sizes.slack > alarm_.slack, is_steep = sizes.dual > alarm_.dual;
  if (is_far) alarm_.slack = kNextAlarm * sizes.slack;
  if (is_steep) alarm_.dual = kNextAlarm * sizes.dual;
  diverges_ = is_far || is_steep;
  if (has_envelopes_ && shortening > 0.5) {
    for (Component& component : components_) {
      if (component.kind == Component::Kind::envelope) component.w = component.y;
    }
    if (primal_ > 0.1 * gap)
      penalty_ = std::min(kEnvelopeGrowth * penalty_, kGreatestEnvelopePenalty * omega_);
    evaluate();
  }

  gaps_.note(left), residuals_.note(std::max(primal_, dual_));
  if (diverges_) residuals_ = Plateau(kBarrierGain);
  jammed_ =
      greater(steps.primal, steps.dual) < kJammedStep && error_ < kGoodGuess ? jammed_ + 1 : 0;
  stuck_ = jammed_ >= kMostJammedSteps ||
           (gaps_.outlasts(kIdleBarrierSteps) && residuals_.outlasts(kIdleBarrierSteps)) ||
           steps_ >= kMostBarrierSteps || (degree_ > 0 && gap < kRoundedGap) ||
           !std::isfinite(primal_ + dual_);
  // Beside a narrow set, removing the residuals costs more than the gap says.
  return {.primal = std::max(primal_, gap * greater(std::abs(theta), 1)),
          .dual = dual_,
          .superlinear = true,
          .has_gap = !has_envelopes_};
}

}  // namespace

double price_of_interior_point(const Task& task) {
  if (!task.problem.any_is<Conic>()) return kInf;
  return kExpectedBarrierSteps * Multipliers::least_step_cost(task, true);
}

Offer offer_interior_point(const Task& task, const Handoff& handoff) {
  const Scaling scaling = task.context.settings.uses("equilibration")
                              ? geometric_scaling(task.problem, task.scaling)
                              : task.scaling;
  // The point of a method that has not converged tells the barriers nothing, and may be far off.
  const auto is_conic = [](const Operator& op) { return op.traits().affine || op.as<Conic>(); };
  const bool is_cold =
      handoff.residual < 1 && !handoff.is_good_guess() && task.problem.all(is_conic);
  return Multipliers::offer(
      std::make_unique<InteriorPoint>(Task{task.problem, scaling, task.context},
                                      is_cold ? Start() : handoff.start),
      kExpectedBarrierSteps, handoff.worth);
}

}  // namespace psplit
