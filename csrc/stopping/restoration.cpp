#include "stopping/restoration.hpp"

#include "kernels/vector.hpp"
#include "systems/normal_system.hpp"

namespace psplit {
namespace {

constexpr double kReduction = 1e-11;  // of the residual, beyond which the steps follow rounding
constexpr double kMended = 1e-6;      // of the squared violation
constexpr double kLeastEffort = 1e6;
constexpr Index kSpareSteps = 20, kStepsPerVariable = 2;

// Holds the active rows still, and moves the broken ones back.
SystemBlock restoring(const Evaluation& at, Index i) {
  const Operator& op = *at.problem.terms[i].op;
  const In a = at.terms[i].a, y = at.terms[i].y;
  SystemBlock block(at.problem.terms[i].map, at.problem.n);
  const Param& rows = at.scales.rows(i);
  const Param metric = op.traits().diagonal_steps ? rows : Param(rows.middle());
  const Scratch t(block.rows), p(block.rows);
  block.offset = block.W.diagonal = Vec(block.rows);
  op.prox(a, {1.0, metric}, block.offset);
  add_scaled(-1, a, block.offset);
  const double push = ratio(at.parts, square(at.y_size));
  for (Index j = 0; j < block.rows; ++j) t[j] = a[j] + (push < kInf ? push * metric[j] * y[j] : 0);
  op.prox(t, {1.0, metric}, p);
  const Indices& cones = at.scales.cones(i);
  if (cones.empty()) op.as<ProxJacobian>()->envelope_hessian(t, {1.0, metric}, p, block.W);
  // A cone is held by its tangent plane alone. Beside its curvature, the cheapest way back would
  // seem to lead down to the apex.
  add_scaled(-1, t, p);
  for (Index k = 0; k + 1 < length(cones); ++k) {
    const auto own = [&](In all) { return all.subspan(cones[k], cones[k + 1] - cones[k]); };
    const In normal = own(count_nonzero(own(block.offset)) > 0 ? In(block.offset) : In(p));
    const double size = norm(normal) * std::sqrt(metric[0]);
    if (!std::isnormal(size)) continue;
    for (Index j = 0; j < length(normal); ++j) block.W.updates.add(cones[k] + j, normal[j] / size);
    block.W.updates.end_row();
  }
  return block;
}

bool leaves_a_violation(const NormalSystem& system) {
  double before = 0, after = 0;
  for (const SystemBlock& block : system.blocks) {
    const Scratch pushed(block.rows);
    block.apply(block.offset, pushed);
    before += dot(block.offset, pushed);
    after += dot(block.dual_step, block.G_dx) - dot(block.dual_step, block.offset);
  }
  return after > kMended * before;
}

}  // namespace

double price_of_restoring(const Evaluation& at, double effort) {
  const Problem& problem = at.problem;
  std::vector<SystemBlock> blocks;
  bool may_be_narrow = false;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!term.op->traits().constraint || (!is_second_order(*term.op) && at.scales.cones(i).empty()))
      continue;
    may_be_narrow |= !blocks.empty() || !is_direct(term);
    blocks.push_back(restoring(at, i));
  }
  if (!may_be_narrow) return 0;
  NormalSystem system(std::move(blocks), Columns(problem.n));
  const Scratch x(problem.n);
  const auto restore = [&] {
    fill(x, 0);
    return system.factor(x) && (system.balance({}, x), true);
  };
  // A barrier's sparse factor has seen narrower angles than Krylov's methods can.
  bool is_restored = false;
  if (!at.point.is_balanced) {
    const double steps =
        std::min(effort / problem.cost(), static_cast<double>(kStepsPerVariable * problem.n));
    system.plan_iterative({kSpareSteps + static_cast<Index>(steps), kReduction}, true);
    if (!(is_restored = restore())) return 0;
  }
  if ((!is_restored || leaves_a_violation(system)) &&
      system.plan(std::max(effort, kLeastEffort), 1, true) < kInf)
    is_restored = restore();
  if (!is_restored) return 0;
  add_scaled(1, at.point.x, x);
  double rise = 0;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Term& term = problem.terms[i];
    if (term.op->traits().constraint || !term.op->traits().has_value) continue;
    const Scratch buffer(problem.size_of(term));
    const double value = term.op->value(image(term.map, x, buffer));
    if (std::isfinite(value)) rise += value - at.terms[i].value;
  }
  return greater(rise, 0);
}

}  // namespace psplit
