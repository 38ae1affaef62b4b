#include "operators/interfaces.hpp"

#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Two steps that are short in any likely units, and the ratio of their moves that counts as
// shrinking.
constexpr double kShortStep = 1e-20, kShorterStep = 1e-30, kShrunkMove = 0.01;

}  // namespace

void project_domain(const Operator& op, In v, Out p) {
  if (const auto* own = op.as<Domain>()) return own->project_domain(v, p);
  op.traits().constraint ? op.prox(v, {1.0}, p) : copy(v, p);
}

// As its step goes to zero, a prox becomes the projection onto the domain. If the move shrinks with
// the step, v is inside.
void project_by_prox(const Operator& op, In v, Out p) {
  op.prox(v, {kShortStep}, p);
  const double longer = distance(v, p);
  op.prox(v, {kShorterStep}, p);
  if (distance(v, p) <= kShrunkMove * longer) copy(v, p);
}

Violation violation(const Operator& op, In v) {
  if (const auto* own = op.as<Measurable>()) return own->violation(v);
  if (has_full_domain(op)) return {0, 0};
  const Scratch nearest(length(v));
  const Out p = nearest;
  project_domain(op, v, p);
  return {largest(length(v), [=](Index j) { return std::abs(v[j] - p[j]); }), max_abs(v)};
}

void Sparsifying::snap(In p, In, Out v) const {
  each(length(v), [=](Index j) { v[j] = p[j] == 0 ? 0 : v[j]; });
}

void Curved::apply_curvature_bound(In v, Out product) const {
  if (!curvature_bound(product)) return fill(product, 0);
  each(length(v), [=](Index j) { product[j] *= v[j]; });
}

void apply_curvature_bound(const Operator& op, In v, Out product) {
  op.as<Curved>() ? op.as<Curved>()->apply_curvature_bound(v, product) : fill(product, 0);
}

void project_on_polar(const Operator& cone, Out y) {
  const Scratch inside(length(y));
  cone.prox(y, {1.0}, inside);
  add_scaled(-1, inside, y);
}

bool is_zero_outside(const Param& center, const Indices& keep) {
  if (center.uniform()) return center[0] == 0;
  const double all = sum(center.size(), [](Index, double c) { return c != 0 ? 1.0 : 0.0; }, center);
  return static_cast<Index>(all) ==
         std::ranges::count_if(keep, [&](Index j) { return center[j] != 0; });
}

void mark_nonzeros(const Param& center, Out marks) {
  each(length(marks), [=](Index j, double c) { marks[j] = c != 0 ? 1 : marks[j]; }, center);
}

Product linearised(const Operator& op, In t, double step, bool transposed) {
  if (!is_second_order(op)) return op.as<Linearisable>()->linearised(t, step, transposed);
  Curvature W{Vec(t.size())};
  const Scratch x(length(t));
  op.prox(t, {step}, x);
  op.as<ProxJacobian>()->envelope_hessian(t, {step}, x, W);
  return [W = std::move(W)](In v, Out product) { W.apply(v, product); };
}

void log_typical_means(const Param& y, Out v) {
  const double total = sum(length(v), [](Index, double own) { return own; }, y);
  const double typical = total > 0 ? total / static_cast<double>(v.size()) : 1;
  each(length(v), [=](Index j, double own) { v[j] = logarithm((own + typical) / 2); }, y);
}

}  // namespace psplit
