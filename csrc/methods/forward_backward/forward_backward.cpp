#include "methods/forward_backward/forward_backward.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kSharedRound = 14;  // requests between the anchors of solves that advance together
constexpr double kQuantisedFrom =
    1e3;  // times the target: nearer, too few steps remain to repay it

// Steps, in units of 1 / curvature. A saved one may come from quite another problem.
constexpr double kEntryStep = 1e-12;
constexpr double kShortestResumed = 1e-4, kLongestResumed = 1e2;

}  // namespace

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
  guard(momentum_->residual);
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
  context_.work += cost();
  exact_ = !quantised_.active();
  try {
    return on_graph_ = momentum_->conclude(block_, {});
  } catch (const Breakdown&) {
    if (exact_) throw;
    rest();  // the fault may be the quantised copy's own
    quantised_.stop(true);
    return false;
  }
}

void ForwardBackward::make_exact() {
  quantised_.drop_anchor(*momentum_);
  on_graph_ = exact_ = true;
}

void ForwardBackward::rest() {
  if (!exact_) make_exact();
  quantised_.stop(false);
}

// Solves that advance together drop their anchors together, in one pass over the exact matrix.
Method::Request ForwardBackward::upcoming() {
  if (!begun_) return asked_ = Asked::first, Request{&block_.smooth, block_.x};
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

// Momentum is not covered by the proof. If it goes long without a new best residual, the plain
// iteration takes over.
void ForwardBackward::guard(double residual) {
  ++iteration_;
  if (residual < best_) {
    best_ = residual;
    best_iteration_ = iteration_;
  } else if (iteration_ > patience(best_iteration_)) {
    momentum_->disable();
  }
}

void ForwardBackward::move_to(In x, double rho) {
  rest();
  copy(x, block_.x);
  block_.rho = rho;
  block_.smooth.evaluate(block_.x, block_.b);
  begun_ = true;
  context_.work += cost();
  momentum_->restart();
  on_graph_ = false;
}

double ForwardBackward::look_ahead(Out next) {
  begin();
  const Scratch t(block_.size);
  const In x = block_.x, b = block_.b;
  const double rho = block_.rho;
  each(
      block_.size, [=, t = t.view()](Index j, double d) { t[j] = x[j] - rho * d * b[j]; },
      block_.metric);
  block_.prox->apply(t, {rho, block_.metric}, next);
  const auto terms = [=](Index j, double d) {
    return std::array{square(next[j] - x[j]) / d, square(x[j]) / d, square(b[j]) * d};
  };
  const auto [moved, xx, bb] = sum(block_.size, terms, block_.metric);
  return relative(std::sqrt(moved) / rho, std::sqrt(xx), std::sqrt(bb));
}

void ForwardBackward::current(Out x) { copy(block_.x, x); }

void ForwardBackward::report(Point& point) {
  begin();
  if (exact_ && !on_graph_) advance(false);
  if (!exact_) make_exact();
  current(point.x);
  point.penalty = std::min(1 / block_.rho, scaling_.curvature > 0 ? scaling_.curvature : kInf) /
                  block_.metric.max();
  block_.report(point);
}

void ForwardBackward::save(State& state) const {
  state.z = block_.x;
  state.steps = {block_.rho};
}

double ForwardBackward::steps(Out rho) const {
  rho[0] = block_.rho_used;
  return std::nan("");
}

}  // namespace psplit
