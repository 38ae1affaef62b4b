// From where Newton's method stands to a point with exact zeros and bounds, and duals that cancel.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/newton/newton.hpp"

namespace psplit {
namespace {

// One balancing of the duals leaves no more than rounding if it starts below this residual.
constexpr double kNearlyBalanced = 1e-11;

}  // namespace

// The sum over the term's pieces, from each one's dual.
void Newton::term_dual(Index term, const std::function<In(Index)>& dual_of, Out y) const {
  fill(y, 0);
  const auto own = std::ranges::equal_range(pieces_, term, {}, &Piece::term);
  for (const Piece& piece : own) add_adjoint(piece.inner, dual_of(&piece - pieces_.data()), y);
}

// The last factor makes the duals cancel to rounding, which is what a proof needs.
void Newton::balance_duals() {
  for (Index i = 0; i < length(pieces_); ++i) {
    system_->addends[i].pull = pieces_[i].y;
    fill(system_->addends[i].offset, 0);
    pieces_[i].moved = pieces_[i].kind < Piece::Kind::envelope ? pieces_[i].a : Vec();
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
    for (Index i = 0; i < length(pieces_); ++i) {
      Addend& addend = system_->addends[i];
      add_scaled(1, addend.force, addend.pull);
      if (!pieces_[i].moved.empty()) add_scaled(1, addend.image, pieces_[i].moved);
    }
  }
  for (Index i = 0; covered && i < length(pieces_); ++i) {
    if (const auto* own = pieces_[i].op.as<Conjugable>()) own->restrain(system_->addends[i].pull);
  }
  context_.work += system_->take_work();
}

void Newton::report(Point& point) {
  balance_duals();
  const double plain = std::max(kLeastOmega * curvature_, ratio(y_size_, size_of_x()));
  const double omega = has_barriers_ && plain > 0 && plain < kInf ? firm_omega(plain) : omega_;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    const Piece& piece = *std::ranges::lower_bound(pieces_, i, {}, &Piece::term);
    const Out p = point.p[i], y = point.y[i];
    term_dual(i, [&](Index k) { return In(system_->addends[k].pull); }, y);
    if (!piece.barrier) {
      copy(piece.kind == Piece::Kind::envelope ? piece.p : piece.moved, p);
      continue;
    }
    const bool uneven = term.op->traits().diagonal_steps;
    const Param rows =
        uneven && !piece.inner ? piece.norms : row_metric(term.map, length(p), metric_, uneven);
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
  const Scratch t(problem_.n), pull(problem_.n);
  fill(pull, 0);
  for (const Index i : terms_of(recipe)) add_adjoint(problem_.terms[i].map, point.y[i], pull);
  for (Index j = 0; j < problem_.n; ++j) t[j] = x_[j] + rho * metric[j] * pull[j];
  last_prox_->apply(t, {rho, metric}, point.x);
  point.stiffness = omega_ / metric_.max();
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
      term_dual(term, [&](Index k) { return In(pieces_[k].y); }, y);
      add_scaled(1, y, state.w[i]);
    }
  }
}

}  // namespace psplit
