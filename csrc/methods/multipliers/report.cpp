// From where Newton's method stands to a point with exact zeros and bounds, and duals that cancel.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/multipliers/multipliers.hpp"
#include "problem/restart.hpp"
#include "problem/snap.hpp"

namespace psplit {
namespace {

constexpr double kBalanced = 1e-16;  // of the duals: a remainder that needs no refinement

// One balancing of the duals leaves no more than rounding if it starts below this residual.
constexpr double kNearlyBalanced = 1e-11;

// A dual this near the edge of its set counts as inside, so that a tie goes to the exact zero.
constexpr double kTie = 1e-10;

// A point p of the graph near (a, y). The first prox finds what is active, and with that a true
// subgradient. The second then moves only what is.
template <class Prox>
void settle(const Prox& prox, In a, In y, Step step, Out p) {
  const Scratch t(length(a));
  each(
      length(a),
      [=, t = t.view(), rho = (1 - kTie) * step.rho](Index j, double d) {
        t[j] = a[j] + rho * d * y[j];
      },
      step.metric);
  prox(t, step, p);
  each(length(a), [=, t = t.view()](Index j) { t[j] = a[j] + (t[j] - p[j]); });
  prox(t, step, p);
}

}  // namespace

// The sum over the term's components, from each one's dual.
void Multipliers::term_dual(Index term, const std::function<In(Index)>& dual_of, Out y) const {
  fill(y, 0);
  const auto own = std::ranges::equal_range(components_, term, {}, &Component::term);
  for (const Component& component : own)
    add_adjoint(component.inner, dual_of(&component - components_.data()), y);
}

// The last factor makes the blocks' duals cancel to rounding, which is what a proof needs.
void Multipliers::balance_blocks(int rounds) {
  const Scratch d(problem_.n);
  for (SystemBlock& block : system_->blocks) fill(block.offset, 0);
  Refinement& refinement = system_->refinement();
  const Refinement usual = refinement;
  refinement.is_for_duals = true;
  if (has_barriers_) refinement.allowed = square(kBalanced * y_size_) / primal_regularisation_;
  for (int round = 0; round < rounds; ++round) {
    system_->balance({}, d);
    if (!all_finite(d)) break;
    for (Index i = 0; i < length(components_); ++i) {
      SystemBlock& block = system_->blocks[i];
      add_scaled(1, block.dual_step, block.dual);
      if (!components_[i].moved.empty()) add_scaled(1, block.G_dx, components_[i].moved);
    }
  }
  refinement = usual;
  context_.work += system_->take_work();
}

void Multipliers::balance_duals(Point& point) {
  for (Index i = 0; i < length(components_); ++i) {
    system_->blocks[i].dual = components_[i].y;
    components_[i].moved =
        components_[i].kind < Component::Kind::envelope ? components_[i].a : Vec();
  }
  // A strongly convex term on x takes what one round leaves, and what keeping the duals in their
  // domains adds.
  const bool covered =
      is_smooth() && std::ranges::any_of(problem_.terms, [](const Term& term) {
        const Traits& traits = term.op->traits();
        return !term.map && traits.affine && !traits.linear && term.op->as<Conjugable>();
      });
  // Without one, a rough system is left to the stopping test's own repair.
  const bool useless =
      !is_factored_ || system_->kind() == NormalSystem::Kind::iterative || (is_rough() && !covered);
  balance_blocks(useless ? 0 : dual_ < kNearlyBalanced || is_rough() ? 1 : 2);
  point.is_balanced = !useless && has_barriers_ && !is_dense(), point.is_interior = has_barriers_;
  point.is_moved = true;
  for (Index i = 0; covered && i < length(components_); ++i) {
    if (const auto* own = components_[i].op.as<Conjugable>())
      own->to_dual_domain(system_->blocks[i].dual);
  }
}

// The duals of the constraints have outgrown the others, and are made to cancel by themselves.
void Multipliers::report_certificates(Point& point) {
  for (Index i = 0; i < length(components_); ++i) {
    components_[i].moved.clear();
    system_->blocks[i].dual = components_[i].y;
    if (has_full_domain(components_[i].op)) fill(system_->blocks[i].dual, 0);
  }
  balance_blocks(2);
  point.farkas = point.y;
  for (Index i = 0; i < length(point.y); ++i)
    term_dual(i, [&](Index k) { return In(system_->blocks[k].dual); }, point.farkas[i]);
  point.ray = direction_;
}

// Snapping x has moved the rows of the other constraints. The last factor moves them back, by way
// of the coordinates that are free. False if there is nothing to do.
bool Multipliers::restore_rows(In snapped, Out x) {
  copy(x_, x);
  add_scaled(-1, snapped, x);
  bool has_rows = false;
  for (Index i = 0; i < length(components_); ++i) {
    SystemBlock& block = system_->blocks[i];
    const Term& term = problem_.terms[components_[i].term];
    const bool is_row = components_[i].barrier && !has_full_domain(*term.op) &&
                        !(is_direct(term) && term.op->as<Sparsifying>());
    is_row ? apply_map(block.map, x, block.offset) : fill(block.offset, 0);
    fill(block.dual, 0), has_rows |= is_row;
  }
  if (!has_rows || !is_factored_) return false;
  system_->balance({}, x);
  context_.work += system_->take_work();
  add_scaled(1, snapped, x);
  return all_finite(x);
}

void Multipliers::report(Point& point) {
  if (start_) return void(point = *start_);
  balance_duals(point);
  const double plain = std::max(kLeastOmega * curvature_, ratio(y_size_, size_of_x()));
  const double omega = has_barriers_ && plain > 0 && plain < kInf ? plain : omega_;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    const Component& component = *std::ranges::lower_bound(components_, i, {}, &Component::term);
    const Out p = point.p[i], y = point.y[i];
    term_dual(i, [&](Index k) { return In(system_->blocks[k].dual); }, y);
    const bool is_sparse = term.op->as<Sparsifying>() && is_direct(term);
    if (!component.barrier && !(is_sparse && component.kind == Component::Kind::envelope)) {
      copy(component.kind == Component::Kind::envelope ? component.p : component.moved, p);
      continue;
    }
    const Scratch a(length(p));
    apply_map(term.map, x_, a);
    if (!is_sparse) {
      project_domain(*term.op, a, p);
      continue;
    }
    const bool uneven = term.op->traits().diagonal_steps;
    const Param rows = uneven && !component.inner
                           ? component.norms
                           : row_metric(term.map, length(p), metric_, uneven);
    settle([&](In t, Step step, Out x) { term.op->prox(t, step, x); }, a, y, {1 / omega, rows}, p);
  }
  // The last block's resolvent moves x by no more than the residual, and makes its zeros and
  // constraints exact.
  const Recipe& recipe = problem_.layout->back().prox;
  if (!last_prox_) last_prox_ = make_resolvent(problem_, recipe, problem_.n);
  const Param& metric = last_prox_->diagonal_steps ? metric_ : kOnes;
  const double rho = (last_prox_->diagonal_steps ? 1 : metric_.min()) / omega;
  const Scratch dual(problem_.n);
  fill(dual, 0);
  bool has_corners = !has_barriers_;
  for (const Index i : terms_of(recipe)) {
    const Operator& op = *problem_.terms[i].op;
    has_corners |= op.as<Sparsifying>() || !has_full_domain(op) || !op.as<Conic>();
    // Moving onto the curved surface of a set would make nothing exact.
    if (!has_barriers_ || !op.traits().constraint || op.as<Sparsifying>() || !op.as<Conic>())
      add_adjoint(problem_.terms[i].map, point.y[i], dual);
  }
  const auto prox = [&](In t, Step step, Out x) { last_prox_->apply(t, step, x); };
  const auto make_exact = [&](In x) {
    has_corners ? settle(prox, x, dual, {rho, metric}, point.x) : copy(x, point.x);
  };
  make_exact(x_);
  if (has_barriers_ && !problem_.verbatim) snap(problem_, point);
  if (has_barriers_ && point.x != x_) {
    const Scratch x(problem_.n);
    if (restore_rows(point.x, x)) make_exact(x);
    prox(x_, {kEps * rho, metric}, point.unsnapped = x_);
  }
  point.penalty = omega_ / metric_.max();
  if (diverges_ && is_factored_) report_certificates(point);
}

void Multipliers::save(State& state) const {
  std::vector<Vec> duals;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    Vec& y = duals.emplace_back(problem_.size_of(problem_.terms[i]));
    start_ ? copy(start_->y[i], y) : term_dual(i, [&](Index k) { return In(components_[k].y); }, y);
  }
  state = start_at(problem_, x_, duals).state;
}

}  // namespace psplit
