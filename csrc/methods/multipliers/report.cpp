// From where Newton's method stands to a point with exact zeros and bounds, and duals that cancel.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/multipliers/multipliers.hpp"

namespace psplit {
namespace {

// One balancing of the duals leaves no more than rounding if it starts below this residual.
constexpr double kNearlyBalanced = 1e-11;

}  // namespace

// The sum over the term's pieces, from each one's dual.
void Newton::term_dual(Index term, const std::function<In(Index)>& dual_of, Out y) const {
  fill(y, 0);
  const auto own = std::ranges::equal_range(components_, term, {}, &Component::term);
  for (const Component& component : own)
    add_adjoint(component.inner, dual_of(&component - components_.data()), y);
}

// The last factor makes the duals cancel to rounding, which is what a proof needs.
void Newton::balance_duals() {
  for (Index i = 0; i < length(components_); ++i) {
    system_->blocks[i].dual = components_[i].y;
    fill(system_->blocks[i].offset, 0);
    components_[i].moved =
        components_[i].kind < Component::Kind::envelope ? components_[i].a : Vec();
  }
  const Scratch d(problem_.n);
  // A strongly convex term on x takes what one round leaves, and what restraining the duals adds.
  const bool covered =
      is_smooth() && std::ranges::any_of(problem_.terms, [](const Term& term) {
        const Traits& traits = term.op->traits();
        return !term.map && traits.affine && !traits.linear && term.op->as<Conjugable>();
      });
  // Without one, a rough system is left to the stopping test's own repair.
  const bool useless = stuck_ || steps_ == 0 || system_->kind() == NormalSystem::Kind::iterative ||
                       (is_rough() && !covered);
  const int rounds = useless ? 0 : dual_ < kNearlyBalanced || is_rough() ? 1 : 2;
  for (int round = 0; round < rounds; ++round) {
    system_->balance({}, d);
    if (!all_finite(d)) break;
    for (Index i = 0; i < length(components_); ++i) {
      SystemBlock& block = system_->blocks[i];
      add_scaled(1, block.dual_step, block.dual);
      if (!components_[i].moved.empty()) add_scaled(1, block.G_dx, components_[i].moved);
    }
  }
  for (Index i = 0; covered && i < length(components_); ++i) {
    if (const auto* own = components_[i].op.as<Conjugable>())
      own->to_dual_domain(system_->blocks[i].dual);
  }
  context_.work += system_->take_work();
}

void Newton::report(Point& point) {
  balance_duals();
  const double plain = std::max(kLeastOmega * curvature_, ratio(y_size_, size_of_x()));
  const double omega = has_barriers_ && plain > 0 && plain < kInf ? firm_omega(plain) : omega_;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    const Component& component = *std::ranges::lower_bound(components_, i, {}, &Component::term);
    const Out p = point.p[i], y = point.y[i];
    term_dual(i, [&](Index k) { return In(system_->blocks[k].dual); }, y);
    if (!component.barrier) {
      copy(component.kind == Component::Kind::envelope ? component.p : component.moved, p);
      continue;
    }
    const bool uneven = term.op->traits().diagonal_steps;
    const Param rows = uneven && !component.inner
                           ? component.norms
                           : row_metric(term.map, length(p), metric_, uneven);
    const Scratch t(length(p));
    apply_map(term.map, x_, t);
    each(length(p), [=, t = t.view()](Index j, double d) { t[j] += d * y[j] / omega; }, rows);
    term.op->prox(t, {1 / omega, rows}, p);
  }
  // The last block's resolvent moves x by no more than the residual, and makes its zeros and
  // constraints exact.
  const Recipe& recipe = problem_.layout->back().prox;
  if (!last_prox_) last_prox_ = make_resolvent(problem_, recipe, problem_.n);
  const Param& metric = last_prox_->diagonal_steps ? metric_ : kOnes;
  const double rho = (last_prox_->diagonal_steps ? 1 : metric_.min()) / omega;
  const Scratch t(problem_.n), dual(problem_.n);
  fill(dual, 0);
  for (const Index i : terms_of(recipe)) add_adjoint(problem_.terms[i].map, point.y[i], dual);
  for (Index j = 0; j < problem_.n; ++j) t[j] = x_[j] + rho * metric[j] * dual[j];
  last_prox_->apply(t, {rho, metric}, point.x);
  point.penalty = omega_ / metric_.max();
}

void Newton::save(State& state) const {
  state.z = x_;
  state.x.clear();
  const Layout& layout = *problem_.layout;
  for (Index i = length(state.w); i + 1 < length(layout); ++i) {
    const MapPtr G = problem_.map_of(layout[i]);
    state.w.emplace_back(G ? G->rows() : problem_.n);
  }
  for (Index i = 0; i < length(state.w); ++i) {
    const Scratch y(length(state.w[i]));
    fill(state.w[i], 0);
    for (const Index term : terms_of(layout[i].prox)) {
      if (problem_.size_of(problem_.terms[term]) != length(y)) continue;
      term_dual(term, [&](Index k) { return In(components_[k].y); }, y);
      add_scaled(1, y, state.w[i]);
    }
  }
}

}  // namespace psplit
