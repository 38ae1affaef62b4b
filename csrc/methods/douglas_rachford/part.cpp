#include "methods/douglas_rachford/part.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Once alpha is tiny, x lags z, which then swings more and would drive omega lower still.
constexpr double kLeastAlphaSought = 0.02;

constexpr double kLeastAlpha = 1e-4;      // at zero a block would no longer see z
constexpr double kMostAlpha = 0.5;        // leaves room in the bound rho <= 2 (1 - alpha) / L
constexpr double kCocoerciveAlpha = 0.3;  // for a B that is no gradient, and so has no momentum

constexpr double kFreeStep = 100;  // of a coordinate without a penalty, over the usual one

// Backtracking: the first step times the curvature, the factors on success and on failure, and
// the cap over the first step.
constexpr double kFirstForwardStep = 0.5, kStepGrowth = 1.1, kStepCut = 0.7, kStepCap = 1e9;

std::unique_ptr<StepRule> proven_rule(const Block& block) {
  return backtracked_step(block, kStepGrowth, kStepCut, kStepCap * block.rho);
}

// The dual of a coordinate of an L1 term is about its weight, whatever the curvature, and only the
// size of the coordinate goes by the metric.
Param metric_of_penalty(const Param& metric, const Param& weight, Index n) {
  Vec steps(n);
  double logarithms = 0, count = 0;
  for (Index j = 0; j < n; ++j) {
    if (weight[j] == 0) continue;
    steps[j] = std::sqrt(metric[j]) / weight[j];
    logarithms += std::log(metric[j] / steps[j]), ++count;
  }
  const double level = count > 0 ? std::exp(logarithms / count) : 0;
  for (Index j = 0; j < n; ++j)
    steps[j] = weight[j] == 0 ? kFreeStep * metric[j] : level * steps[j];
  return tidy_metric(steps);
}

}  // namespace

void Part::Sums::operator+=(const Sums& other) {
  *this = {phi + other.phi, u + other.u, v + other.v, x_size + other.x_size, y_size + other.y_size};
}

Part::Part(const Problem& problem, const BlockSpec& spec, In x, Context& context)
    : block(problem, spec, context), context_(context) {
  if (spec.prox.kind == Recipe::Kind::single)
    weight_ = facets_of(*problem.terms[spec.prox.terms[0]].op).weight;
  apply_map(block.G, x, block.x);
  if (!block.smooth.empty()) block.smooth.evaluate(block.x, block.b);
}

// A forward step behind a map goes by its own curvature, in the units of that of x.
void Part::set_metric(const Scaling& scaling, bool per_row) {
  per_row &= block.prox->diagonal_steps;
  const Scratch h(block.size);
  if (block.G && per_row && !block.smooth.empty() && scaling.curvature > 0 &&
      block.smooth.curvature_bound(h)) {
    each(block.size,
         [h = h.view(), c = scaling.curvature](Index j) { h[j] = h[j] > 0 ? c / h[j] : 0; });
    return block.set_metric(tidy_metric(h));
  }
  const bool own = !block.G && block.prox->diagonal_steps;
  block.set_metric(own ? scaling.metric : row_metric(block.G, block.size, scaling.metric, per_row));
  if (own && per_row && block.smooth.empty() && scaling.curvature > 0 && weight_)
    block.set_metric(metric_of_penalty(block.metric, *weight_, block.size));
}

double Part::measure_curvature(bool known) {
  if (block.smooth.empty()) return 0;
  const Scratch h(block.size);
  if (!known || !block.smooth.curvature_bound(h)) return curvature_ = probe_curvature(block);
  const auto curved = [h = h.view()](Index j, double d) { return h[j] * d; };
  return curvature_ = sum(block.size, curved, block.metric) /
                      static_cast<double>(std::max<Index>(block.size, 1));
}

void Part::begin(double omega, bool sequential, bool accelerated) {
  proposed_ = omega_ = omega;
  sequential_ = sequential;
  z_mark_ = block.x, w_mark_ = block.w;
  if (!sequential) z_ = block.x;
  if (block.smooth.empty()) return void(rule_ = fixed_step());
  block.rho = kFirstForwardStep / (curvature_ > 0 ? curvature_ : omega);
  if (!block.smooth.all(&Traits::cocoercive)) {
    rule_ = two_forward_steps(block, kStepGrowth, kStepCut, kStepCap * block.rho);
  } else if (block.smooth.all(&Traits::potential)) {
    rule_ = std::make_unique<Momentum>(block, curvature_, accelerated);
    if (sequential) quantised_ = std::make_unique<QuantisedSteps>(block, context_);
  } else {
    block.alpha = kCocoerciveAlpha;
    copy(block.x, block.t);
    block.resolve();
    block.complete();
    rule_ = proven_rule(block);
  }
}

Momentum* Part::momentum() const { return dynamic_cast<Momentum*>(rule_.get()); }

void Part::make_exact() {
  if (quantised_ && quantised_->active()) quantised_->drop_anchor(*momentum());
}

Separation Part::step_forward(In z) {
  if (!quantised_) return rule_->advance(block, z);
  if (!quantised_->active()) {
    quantised_->consider(curvature_);
  } else if (quantised_->stale(momentum()->residual)) {
    make_exact();
  }
  try {
    return rule_->advance(block, z);
  } catch (const Breakdown&) {
    if (!quantised_->active()) throw;
    make_exact(), quantised_->stop();  // the fault may be the copy's own
    return rule_->advance(block, z);
  }
}

void Part::become_proven(bool sequential) {
  if (std::exchange(sequential_, sequential) && !sequential) z_ = block.x;
  if (quantised_) make_exact(), quantised_->stop(), quantised_.reset();
  if (momentum()) rule_ = proven_rule(block);
}

void Part::set_steps() {
  if (block.smooth.empty()) {
    block.rho = 1 / omega_;
  } else if (momentum()) {
    block.rho = std::min(block.rho, kMostAlpha / omega_);
    block.alpha = std::max(block.rho * omega_, kLeastAlpha);
  }
}

void Part::advance(In on_graph, double relaxation) {
  set_steps();
  if (sequential_)
    return block.smooth.empty() ? backward_in_sequence(on_graph, relaxation)
                                : forward_in_sequence(on_graph, relaxation);
  const auto [phi, x_size, y_size] = rule_->advance(block, z_);
  const auto terms = [=, z = In(z_), x = In(block.x), y = In(block.y), w = In(block.w),
                      omega = omega_](Index j, double d, double inverse) {
    const double behind = z[j] - on_graph[j];
    return std::array{square(behind) * inverse, square(on_graph[j] - x[j]) * inverse,
                      square(y[j] - w[j] + omega * inverse * behind) * d};
  };
  const auto [behind, u, v] = sum(block.size, terms, block.metric, block.inverse);
  sums = {phi + omega_ * behind, omega_ * u, v / omega_, omega_ * x_size, y_size / omega_};
}

void Part::move(In on_graph, double tau) {
  const auto body = [=, z = Out(z_), x = In(block.x), y = In(block.y), w = Out(block.w),
                     omega = omega_, step = tau / omega_](Index j, double d, double inverse) {
    z[j] -= step * d * (y[j] - w[j]) + tau * (z[j] - on_graph[j]);
    w[j] += tau * omega * inverse * (on_graph[j] - x[j]);
  };
  each(block.size, body, block.metric, block.inverse);
}

void Part::advance_alone(double relaxation) {
  set_steps();
  const auto [phi, x_size, y_size] = rule_->advance(block, z_);
  const double v = square(dual_norm(block.y, block.metric));
  sums = {phi, 0, v / omega_, omega_ * x_size, y_size / omega_};
  if (v == 0) return copy(block.x, z_);
  const auto body = [z = Out(z_), y = In(block.y), step = relaxation * std::max(phi, 0.0) / v](
                        Index j, double d) { z[j] -= step * d * y[j]; };
  each(block.size, body, block.metric);
}

void Part::forward_in_sequence(In on_graph, double relaxation) {
  const Scratch seen(block.size), last(block.size);
  const Out z = seen, before = last, w = block.w;
  each(block.size, [=, x = In(block.x)](Index j) {
    z[j] = x[j] + relaxation * (on_graph[j] - (before[j] = x[j]));
  });
  const Separation sizes = step_forward(z);
  const auto terms = [=, x = In(block.x), y = In(block.y), omega = omega_](Index j, double d,
                                                                           double inverse) {
    const double v = y[j] - w[j] + omega * inverse * (before[j] - on_graph[j]);
    w[j] += omega * inverse * (z[j] - x[j]);
    return std::array{square(on_graph[j] - x[j]) * inverse, square(v) * d};
  };
  const auto [u, v] = sum(block.size, terms, block.metric, block.inverse);
  sums = {0, omega_ * u, v / omega_, omega_ * sizes.x_size, sizes.y_size / omega_};
}

// The block's y is not otherwise needed, and holds the last x.
void Part::backward_in_sequence(In on_graph, double relaxation) {
  const Out t = block.t, w = block.w;
  block.x.swap(block.y);
  const In x = block.x, before = block.y;
  const auto aim = [=, rho = block.rho](Index j, double d) {
    t[j] = before[j] + relaxation * (on_graph[j] - before[j]) + rho * d * w[j];
  };
  each(block.size, aim, block.metric);
  block.resolve();
  const auto terms = [=, omega = omega_](Index j, double d, double inverse) {
    const double y = (t[j] - x[j]) * omega * inverse;
    const double v = y - w[j] + omega * inverse * (before[j] - on_graph[j]);
    w[j] = y;
    return std::array{square(on_graph[j] - x[j]) * inverse, square(v) * d, square(x[j]) * inverse,
                      square(y) * d};
  };
  const auto [u, v, x_size, y_size] = sum(block.size, terms, block.metric, block.inverse);
  sums = {0, omega_ * u, v / omega_, omega_ * x_size, y_size / omega_};
}

Part::Moved Part::measure_move() {
  add_scaled(-1, z(), z_mark_);
  add_scaled(-1, block.w, w_mark_);
  moved_ = {primal_norm(z_mark_, block.metric), dual_norm(w_mark_, block.metric)};
  copy(z(), z_mark_);
  copy(block.w, w_mark_);
  if (momentum()) moved_.w = std::max(moved_.w, moved_.z * kLeastAlphaSought / block.rho);
  return moved_;
}

double Part::propose_weight(double common, double spread) {
  PrimalDualWeight own(proposed_, true);
  own.update(moved_.z, moved_.w);
  proposed_ = clip(own.omega(), common / spread, common * spread);
  return std::max(proposed_ / omega_, omega_ / proposed_);
}

}  // namespace psplit
