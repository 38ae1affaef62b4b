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
  op.as<ProxJacobian>()->envelope_hessian(t, {1.0, metric}, p, block.W);
  return block;
}

bool leaves_a_violation(const NormalSystem& system) {
  double before = 0, after = 0;
  for (const SystemBlock& block : system.blocks) {
    for (Index j = 0; j < block.rows; ++j) {
      before += block.W.diagonal[j] * square(block.offset[j]);
      after += block.dual_step[j] * (block.G_dx[j] - block.offset[j]);
    }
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
    if (!term.op->traits().constraint || !is_second_order(*term.op)) continue;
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
