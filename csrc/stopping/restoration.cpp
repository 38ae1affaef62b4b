#include "stopping/restoration.hpp"

#include "kernels/vector.hpp"
#include "systems/normal_system.hpp"

namespace psplit {
namespace {

constexpr double kReduction = 1e-11;  // of the residual, beyond which the steps follow rounding
constexpr double kMended = 1e-6;      // of the squared breach
constexpr double kLeastEffort = 1e6;
constexpr Index kSpareSteps = 20, kStepsPerVariable = 2;

// Holds the active rows still, and moves the broken ones back.
Addend restoring(const Evaluation& at, Index i) {
  const Operator& op = *at.problem.terms[i].op;
  const In a = at.terms[i].a, y = at.terms[i].y;
  Addend addend(at.problem.terms[i].map, at.problem.n);
  const Param& rows = at.yardsticks.rows(i);
  const Param metric = op.traits().diagonal_steps ? rows : Param(rows.middle());
  const Scratch t(addend.rows), p(addend.rows);
  addend.offset = addend.W.diagonal = Vec(addend.rows);
  op.prox(a, {1.0, metric}, addend.offset);
  add_scaled(-1, a, addend.offset);
  const double push = ratio(at.parts, square(at.y_size));
  for (Index j = 0; j < addend.rows; ++j) t[j] = a[j] + (push < kInf ? push * metric[j] * y[j] : 0);
  op.prox(t, {1.0, metric}, p);
  op.as<ProxJacobian>()->envelope_hessian(t, {1.0, metric}, p, addend.W);
  return addend;
}

bool leaves_a_breach(const NormalSystem& system) {
  double before = 0, after = 0;
  for (const Addend& addend : system.addends) {
    for (Index j = 0; j < addend.rows; ++j) {
      before += addend.W.diagonal[j] * square(addend.offset[j]);
      after += addend.force[j] * (addend.image[j] - addend.offset[j]);
    }
  }
  return after > kMended * before;
}

}  // namespace

double price_of_restoring(const Evaluation& at, double effort) {
  const Problem& problem = at.problem;
  std::vector<Addend> addends;
  bool may_be_narrow = false;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!term.op->traits().constraint || !is_second_order(*term.op)) continue;
    may_be_narrow |= !addends.empty() || !is_direct(term);
    addends.push_back(restoring(at, i));
  }
  if (!may_be_narrow) return 0;
  NormalSystem system(std::move(addends), Columns(problem.n));
  const double steps =
      std::min(effort / problem.cost(), static_cast<double>(kStepsPerVariable * problem.n));
  system.plan_iterative({kSpareSteps + static_cast<Index>(steps), kReduction}, true);
  const Scratch x(problem.n);
  fill(x, 0);
  if (!system.factor(x)) return 0;
  system.balance({}, x);
  // Krylov's methods miss the narrowest angles.
  if (leaves_a_breach(system) && system.plan(std::max(effort, kLeastEffort), 1, true) < kInf) {
    fill(x, 0);
    if (!system.factor(x)) return 0;
    system.balance({}, x);
  }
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
