#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/certificates.hpp"

namespace psplit {
namespace {

constexpr double kFar = 1e30;  // times a point's size, or one: no kink or bound lies beyond

// Of what it is made of: a curvature that counts as zero, and a slope that rounding could not have
// made.
constexpr double kFlat = 1e-15, kLeastSlope = 1e-9;

// Entries of a direction below these shares of the largest are tried as zeros.
constexpr double kNoiseLevels[] = {0, 1e-13, 1e-9, 1e-5};

// The limit of f(far v) / far, by its prox.
class Recession final : public OperatorWith<ProxJacobian> {
 public:
  explicit Recession(OperatorPtr f)
      : OperatorWith({.has_value = false,
                      .separable = f->traits().separable,
                      .diagonal_steps = f->traits().diagonal_steps,
                      .opaque = true,
                      .calls_python = f->traits().calls_python}),
        f_(std::move(f)) {
    offer_only_if<ProxJacobian>(f_->traits().separable || f_->as<ProxJacobian>());
  }

  void prox(In t, Step step, Out x) const override {
    const Scratch far(length(t));
    far_prox(t, step, far, x);
    each(length(t), [=](Index j) {
      x[j] = std::abs(x[j]) > 8 * kEps * kFar * std::abs(t[j]) ? x[j] / kFar : 0;
    });
  }

  // If it is separable, its only kink is at zero.
  void envelope_hessian(In t, Step step, In x, Curvature& W) const override {
    if (traits().separable) {
      for (Index j = 0; j < length(t); ++j)
        W.diagonal[j] = x[j] == 0 && t[j] != 0 ? 1 / step[j] : 0;
      return;
    }
    const Scratch far(length(t)), there(length(t));
    far_prox(t, step, far, there);
    f_->as<ProxJacobian>()->envelope_hessian(far, {kFar * step.rho, step.metric}, there, W);
    scale(kFar, W.diagonal);
    scale(std::sqrt(kFar), W.updates.value);
  }

  double cost(Index n) const override { return f_->cost(n); }

 private:
  void far_prox(In t, Step step, Out far, Out x) const {
    each(length(t), [=](Index j) { far[j] = kFar * t[j]; });
    f_->prox(far, {kFar * step.rho, step.metric}, x);
  }

  OperatorPtr f_;
};

Vec slope_at_origin(const Problem& problem, const Term& term) {
  const Vec zeros(problem.size_of(term));
  Vec slope = zeros;
  if (!term.op->traits().nonnegative) term.op->gradient(zeros, slope);
  return slope;
}

struct Rise {
  double slope, parts;
  double tilt = 0;  // the angle by which the direction leaves a curved set
};

// Infinite where the term grows faster than linearly, or the direction leaves its domain.
Rise rise_of(const Scales& scales, Index i, In p, In d, double far) {
  const Term& term = scales.problem.terms[i];
  const Operator& op = *term.op;
  const Index m = length(p);
  const Scratch along(m), parts(m), there(m), inside(m), squares(length(d));
  apply_map(term.map, d, along);
  each(length(d), [=, s = squares.view()](Index j) { s[j] = square(d[j]); });
  apply_squared(term.map, squares, parts);
  for (double& part : parts) part = std::sqrt(part);
  if (!op.traits().separable && !matrix_of(op)) fill(parts, max_abs(parts));
  double dropped = 0;
  for (Index j = 0; j < m && !op.traits().linear; ++j) {
    if (std::abs(along[j]) <= kAngle * parts[j]) dropped += std::abs(std::exchange(along[j], 0));
  }
  if (op.traits().affine) {
    apply_curvature_bound(op, along, there);
    if (!curvature_bound(op, inside)) fill(inside, 0);
    const double rounding = matrix_of(op) ? kFlat * std::sqrt(static_cast<double>(m)) *
                                                sum(m, [h = inside.view(), a = along.view()](
                                                           Index j) { return h[j] * square(a[j]); })
                                          : 0;
    if (dot(along, there) > rounding) return {kInf, 0};
    const Vec slope = slope_at_origin(scales.problem, term);
    const double size =
        sum(m, [c = In(slope), a = parts.view()](Index j) { return std::abs(c[j] * a[j]); });
    // Along a direction that is flat but for rounding, a slope must be beyond the root of that.
    return {dot(along, slope), matrix_of(op) ? size * std::sqrt(kFlat) * 10 / kLeastSlope : size};
  }
  for (Index j = 0; j < m; ++j) there[j] = p[j] + far * along[j];
  project_domain(op, there, inside);
  for (Index j = 0; j < m; ++j) {
    if (!(std::abs(there[j] - inside[j]) <= 10 * kAngle * (far * parts[j] + std::abs(p[j]))))
      return {kInf, 0};
  }
  if (op.traits().constraint) {
    const double size = max_abs(parts);
    if (op.traits().separable || op.as<Polyhedral>() || size == 0) return {0, 0};
    // A smaller angle than rounding would not show.
    return {0, 0, greater((dropped + distance(there, inside) / far) / size, kEps)};
  }
  const double at_end = op.value(inside);
  for (Index j = 0; j < m; ++j) inside[j] = (p[j] + inside[j]) / 2;
  // A fall from a vast value at p, as an exponential can have, says nothing of the slope far out.
  // Nor does one that has ended by halfway.
  const double slope =
      std::max(at_end + std::abs(op.value(p)), 2 * (at_end - op.value(inside))) / far;
  return {slope, std::abs(slope)};
}

bool falls_along(const Scales& scales, const Point& near, In d) {
  const Param& metric = scales.scaling.metric;
  const double length = primal_norm(d, metric);
  if (!(length > 0 && length < kInf)) return false;
  const double far = kFar * greater(primal_norm(near.x, metric) + length, 1) / length;
  Rise total{0, 0};
  for (Index i = 0; i < std::ssize(near.p) && total.slope < kInf; ++i) {
    const Rise own = rise_of(scales, i, near.p[i], d, far);
    total = {total.slope + own.slope, total.parts + own.parts, greater(total.tilt, own.tilt)};
  }
  // A cone that is tilted by an angle reaches further by the root of that.
  const double owed = total.tilt > 0 ? std::sqrt(total.tilt) * scales.linear_slope() * length : 0;
  return total.slope < -kLeastSlope * total.parts - owed;
}

}  // namespace

std::optional<Problem> ray_problem(const Scales& scales) {
  const Problem& problem = scales.problem;
  Problem rays{problem.n};
  Layout layout;
  BlockSpec last;
  const auto add_forward = [&](const char* name, std::vector<std::any> arguments, MapPtr map) {
    last.smooth.push_back(length(rays.terms));
    rays.terms.push_back({Operators::make(name, Arguments(std::move(arguments))), std::move(map)});
  };
  const auto add_backward = [&](OperatorPtr op, MapPtr map) {
    layout.push_back(
        {.prox = {Recipe::Kind::single, {length(rays.terms)}}, .carrier = length(rays.terms)});
    rays.terms.push_back({std::move(op), std::move(map)});
  };
  Vec weights(problem.n);
  for (Index j = 0; j < problem.n; ++j) weights[j] = 1 / scales.scaling.metric[j];
  add_forward("squared_error", {0.0, weights}, nullptr);
  for (const Term& term : problem.terms) {
    const MapPtr P = matrix_of(*term.op);
    if (P || term.op->traits().linear) {
      add_forward("linear", {slope_at_origin(problem, term)}, term.map);
      if (P) add_backward(Operators::make("box", Arguments({0.0, 0.0})), compose(P, term.map));
    } else if (term.op->traits().has_prox) {
      add_backward(std::make_shared<Recession>(term.op), term.map);
    } else {
      return std::nullopt;
    }
  }
  layout.push_back(std::move(last));
  rays.layout = std::make_shared<Layout>(std::move(layout));
  return rays;
}

bool is_ray(const Scales& scales, const Point& near, In direction) {
  const Param& metric = scales.scaling.metric;
  const Index n = length(direction);
  const double top =
      largest(n, [=](Index j, double d) { return square(direction[j]) / d; }, metric);
  const Scratch cleaned(n);
  Index kept = -1;
  for (const double level : kNoiseLevels) {
    each(
        n,
        [=, out = cleaned.view()](Index j, double d) {
          out[j] = square(direction[j]) / d > square(level) * top ? direction[j] : 0;
        },
        metric);
    if (std::exchange(kept, count_nonzero(cleaned)) != count_nonzero(cleaned) &&
        falls_along(scales, near, cleaned))
      return true;
  }
  return false;
}

}  // namespace psplit
