#include "methods/forward_backward/forward_backward.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/plateau.hpp"
#include "methods/projective/quantised_steps.hpp"

namespace psplit {
namespace {

constexpr Index kSharedRound = 14;  // requests between the anchors of solves that advance together
constexpr double kQuantisedFrom =
    1e3;  // times the target: nearer, too few steps remain to repay it

// Steps, in units of 1 / curvature. A saved one may come from quite another problem.
constexpr double kEntryStep = 1e-12;
constexpr double kShortestResumed = 1e-4, kLongestResumed = 1e2;

constexpr double kForwardBackwardPasses = 70;

class ForwardBackward final : public Method, public Lockstep {
 public:
  ForwardBackward(const Problem& problem, const Scaling& scaling, const Start& start,
                  Context& context);
  ~ForwardBackward() override {
    if (context_.lockstep == this) context_.lockstep = nullptr;
  }

  std::string_view name() const override { return "forward-backward"; }
  Progress step(double target) override;
  void current(Out x) override { copy(block_.x, x); }
  void report(Point& point) override;
  void save(State& state) const override { state.z = block_.x, state.steps = {block_.rho}; }
  double steps(Out rho) const override { return rho[0] = block_.rho_used, std::nan(""); }
  SmoothPart::Request next_evaluation() override;

 private:
  void begin();
  bool advance(bool together);
  bool conclude();
  void make_exact();
  double relative(double residual, double x_size, double b_size) const;

  Context& context_;
  Block block_;
  Scaling scaling_;
  std::optional<Momentum> momentum_;
  QuantisedSteps quantised_;

  enum class Asked { nothing, first, trial, anchor } asked_ = Asked::nothing;  // of other solves
  bool begun_ = false, on_graph_ = false, exact_ = true;
  Plateau plateau_{1};
  double dual_ = 1;
  Index requests_ = 0;
};

ForwardBackward::ForwardBackward(const Problem& problem, const Scaling& scaling, const Start& start,
                                 Context& context)
    : context_(context),
      block_(problem, problem.layout->back(), context),
      scaling_(block_.prox->diagonal_steps ? scaling : scaling.flattened()),
      quantised_(block_, context) {
  block_.set_metric(scaling_.metric);
  block_.alpha = 0;
  block_.b.resize(block_.size);
  double& curvature = scaling_.curvature;
  if (start.x.empty()) {
    // A step too short to matter, but for entering the domain.
    block_.rho = curvature > 0 ? kEntryStep / curvature : kEntryStep;
    block_.resolve();
  } else {
    block_.x = start.x;
  }
  if (!scaling_.curvature_known) begin(), curvature = probe_curvature(block_);
  block_.rho = 1 / (curvature > 0 ? curvature : guess_balance(problem, block_.metric, block_.x));
  if (start.state.steps.size() == 1 && curvature > 0) {
    block_.rho =
        clip(start.state.steps[0], kShortestResumed * block_.rho, kLongestResumed * block_.rho);
  }
  momentum_.emplace(block_, curvature, context.settings.uses("acceleration"));
  // Only the user's own matrices can be shared.
  if (&scaling == context.scaling.get() || &scaling == context.flat_scaling.get())
    context.lockstep = this;
}

// The first evaluation waits until it is needed, as it may be made with other solves'.
void ForwardBackward::begin() {
  if (!std::exchange(begun_, true)) block_.smooth.evaluate(block_.x, block_.b);
}

Progress ForwardBackward::step(double target) {
  const Asked asked = std::exchange(asked_, Asked::nothing);
  begin();
  if (asked == Asked::first) return {.dual = dual_, .provisional = true};
  if (asked != Asked::anchor && !advance(asked == Asked::trial)) {
    return {.dual = dual_, .provisional = true};
  }
  const auto measure = [&] {
    return relative(momentum_->residual, momentum_->x_size, momentum_->b_size);
  };
  if (quantised_.active()) {
    const bool due = quantised_.stale(momentum_->residual) || measure() <= target;
    if (asked == Asked::anchor || (asked == Asked::nothing && due)) make_exact();
  } else if (measure() > kQuantisedFrom * target) {
    quantised_.consider(scaling_.curvature);
  }
  // Momentum is not covered by the proof, so on a long plateau the plain iteration takes over.
  plateau_.note(momentum_->residual);
  if (plateau_.outlasts(kGuardPatience)) momentum_->disable();
  return {.dual = dual_ = measure(), .provisional = !exact_};
}

// A trial that was evaluated with other solves' is retried with theirs too.
bool ForwardBackward::advance(bool together) {
  if (together) return conclude();
  for (momentum_->propose(block_, {}); !conclude(); momentum_->propose(block_, {}))
    poll_interrupt();
  return true;
}

bool ForwardBackward::conclude() {
  context_.work += block_.cost();
  exact_ = !quantised_.active();
  try {
    return on_graph_ = momentum_->conclude(block_, {});
  } catch (const Breakdown&) {
    if (exact_) throw;
    make_exact();  // the fault may be the quantised copy's own
    quantised_.stop();
    return false;
  }
}

void ForwardBackward::make_exact() {
  quantised_.drop_anchor(*momentum_);
  on_graph_ = exact_ = true;
}

// Solves that advance together drop their anchors together, in one pass over the exact matrix.
SmoothPart::Request ForwardBackward::next_evaluation() {
  if (!begun_) return asked_ = Asked::first, SmoothPart::Request{&block_.smooth, block_.x};
  if (++requests_ % kSharedRound == 0 && quantised_.active()) {
    asked_ = Asked::anchor;
    block_.smooth.make_exact();
    return {&block_.smooth, block_.x};
  }
  asked_ = Asked::trial;
  return {&block_.smooth, momentum_->propose(block_, {})};
}

double ForwardBackward::relative(double residual, double x_size, double b_size) const {
  return ratio(residual, std::max({residual, b_size, scaling_.curvature * x_size}));
}

void ForwardBackward::report(Point& point) {
  if (!exact_) make_exact();
  current(point.x);
  // Solves that advance together can stand at a trial that was rejected, or before the first.
  if (!on_graph_) block_.smooth.evaluate(block_.x, block_.b);
  point.penalty = std::min(1 / block_.rho, scaling_.curvature > 0 ? scaling_.curvature : kInf) /
                  block_.metric.max();
  block_.report(point);
}

}  // namespace

double price_of_forward_backward(const Task& task) {
  const Problem& problem = task.problem;
  const bool applies = problem.layout->size() == 1 && problem.all(&Traits::potential);
  return applies ? kForwardBackwardPasses * pass_cost(problem) : kInf;
}

Offer offer_forward_backward(const Task& task, const Handoff& handoff) {
  return {.accept = [&task, &start = handoff.start] {
    return std::make_unique<ForwardBackward>(task.problem, task.scaling, start, task.context);
  }};
}

}  // namespace psplit
