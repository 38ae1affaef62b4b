#include "methods/multipliers/multipliers.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/restart.hpp"
#include "systems/factorisation.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

// Relative to omega: the first curvature of the envelopes, and that of the proximal term where it
// must hold x until the active set is known, or only make a sparse factor exist.
constexpr double kFirstPenalty = 30, kGuessingPrimalRegularisation = 1e-3,
                 kSparsePrimalRegularisation = 1e-9;
constexpr double kLeastDensePrimalRegularisation = 1e-24, kLeastSparsePrimalRegularisation = 1e-15;
constexpr double kLeastNatural = 1e-18;
constexpr double kFirstDualRegularisation = 1e-8;  // of a constraint, over omega

// A loss that is flat far from its data gets this share of its greatest curvature at first.
constexpr double kFirstDamping = 1e-5, kLeastDamping = 1e-16;

constexpr double kLeastSize = 1e-3;     // of the first x
constexpr double kCancellation = 1e-6;  // the objective counts as at least this share of its parts
constexpr double kRoundedDual = 1e-14;  // a relative dual residual that nothing can reduce

constexpr double kRoundedSymmetry = 1e-14;

constexpr double kRunaway = 1e25;  // the growth of the duals or of x, with no solution in reach

// An image follows x by linearity if its product costs this much for each row, and this in all.
constexpr double kDearProduct = 20, kLeastDear = 2e5;

// The line search ends at this share of the first slope, or this many times the Newton step.
constexpr double kFlatSlope = 0.02, kLongestStep = 1e3;
constexpr int kMostSearchRounds = 60;

// With smooth terms alone, a rough step gains as much as an exact one until late. So a tall map is
// sampled, twice as densely at each step. And a factor that costs over so many passes makes way for
// conjugate gradients, which take about the second number of passes for a step.
constexpr double kDearNewtonFactor = 25, kKrylovPasses = 10, kLeastKrylovPass = 1e5;
constexpr KrylovEffort kForcing{200, 0.1};

constexpr double kUpdateEntryCost =
    50;  // of assembly an entry of a update, and writing it into a row

// Planning stops at this many times what the method is worth, and risks this share on its set-up.
constexpr double kWorthCounting = 4;
constexpr double kSetupWorth = 0.75;

// The rows of a cone share their units, however small some are.
Param norms_of(const ConicPart& part, const SystemBlock& block, const Param& metric) {
  const Param rows = row_metric(block.map, block.rows, metric, true);
  if (rows.uniform()) return rows;
  if (part.kind == ConicPart::Kind::l2_ball || part.kind == ConicPart::Kind::max_norm)
    return rows.max();
  if (!part.is_cone()) return rows;
  Vec norms(block.rows);
  const Indices starts = part.cone_starts(block.rows);
  for (Index k = 0; k + 1 < length(starts); ++k) {
    const Range cone{starts[k], starts[k + 1]};
    double most = 0;
    for (Index j = cone.begin; j < cone.end; ++j) most = greater(most, rows[j]);
    std::fill(&norms[cone.begin], &norms[cone.begin] + cone.size(), most);
  }
  return Param(std::move(norms));
}

// Whether the part is an equality that x cannot change, as the symmetry of a matrix often is.
bool is_vacuous(const ConicPart& part, const Term& term) {
  const auto is_zero = [](const Param& values) { return values.min() == 0 && values.max() == 0; };
  if (part.kind != ConicPart::Kind::bounds || !part.map || !term.map || !is_zero(part.lower) ||
      !is_zero(part.upper))
    return false;
  const Scratch x(term.map->cols()), a(term.map->rows()), rows(part.map->rows());
  fill_noise(x);
  term.map->apply(x, a);
  part.map->apply(a, rows);
  return max_abs(rows) <= kRoundedSymmetry * max_abs(a);
}

// Of a term in one step, beside the factor.
double cost_of_products(const Operator& op, const MapPtr& G, Index rows) {
  return 4 * cost(G) + 4 * op.cost(rows) + 5 * overhead(rows);
}

// With smooth terms alone the steps are few, and their curvatures are sampled.
SystemBlock block_of(const Problem& problem, const Term& term) {
  SystemBlock block(term, problem.n);
  block.is_steady = term.op->traits().affine && !problem.all(&Traits::has_gradient);
  return block;
}

bool is_dear(double factor, const Problem& problem) {
  return problem.cost() > kLeastKrylovPass && factor > kDearNewtonFactor * problem.cost();
}

// Newton steps come down an exponential by a factor of e each, so the origin can be far nearer.
bool is_far_up_a_loss(const Problem& problem, In x) {
  return std::ranges::any_of(problem.terms, [&](const Term& term) {
    const Traits& traits = term.op->traits();
    if (!traits.has_gradient || traits.affine || traits.opaque || !traits.has_value) return false;
    const Scratch a(problem.size_of(term));
    fill(a, 0);
    const double at_origin = term.op->value(a);
    return at_origin > 0 && kEps * term.op->value(image(term.map, x, a)) > at_origin;
  });
}

}  // namespace

double Multipliers::least_step_cost(const Task& task, bool with_barriers) {
  const Problem& problem = task.problem;
  // A semidefinite barrier needs neither the derivative of a prox nor its dense updates.
  const auto has_schur = [=](const Term& term) {
    return with_barriers && term.op->as<Congruent>();
  };
  const auto can_enter = [&](const Term& term) {
    return has_schur(term) || is_second_order(*term.op);
  };
  if (!std::ranges::all_of(problem.terms, can_enter) || !task.context.settings.uses("polish"))
    return kInf;
  std::vector<SystemBlock> blocks;
  blocks.reserve(problem.terms.size());
  for (const Term& term : problem.terms) blocks.push_back(block_of(problem, term));
  double factor = NormalSystem::least_cost(blocks, Columns(problem.n));
  const auto curves_every_entry = [&](const Term& term) {
    const Traits& traits = term.op->traits();
    return !term.map && !has_schur(term) && !traits.linear && !traits.constraint;
  };
  for (const Term& term : problem.terms) {
    const auto m = static_cast<double>(problem.size_of(term));
    if (!has_schur(term)) {
      factor += static_cast<double>(dense_updates(*term.op)) * m *
                (kUpdateEntryCost + kDenseFlopCost * m);
    } else if (!term.map && std::ranges::any_of(problem.terms, curves_every_entry)) {
      factor += cholesky_cost(problem.n / 2);  // The Schur complement has no smaller side.
    }
  }
  if (problem.all(&Traits::has_gradient)) {
    factor *= least_sample(blocks);
    if (is_dear(factor, problem)) factor = kKrylovPasses * problem.cost();
  }
  for (const Term& term : problem.terms)
    factor += (with_barriers ? 2 : 1) * cost_of_products(*term.op, term.map, problem.size_of(term));
  return factor;
}

Multipliers::Multipliers(const Task& task, const Start& given, bool with_barriers)
    : problem_(task.problem),
      context_(task.context),
      metric_(task.scaling.metric),
      curvature_(task.scaling.curvature),
      v_(problem_.n),
      known_dual_(problem_.n),
      direction_(problem_.n),
      shift_(problem_.n),
      dual_regularisation_(kFirstDualRegularisation),
      damping_(kFirstDamping) {
  const Problem& problem = problem_;
  Point start(problem);
  const bool has_start = !given.x.empty() && !is_far_up_a_loss(problem, given.x);
  if (has_start) start_residual_ = point_at(problem, task.scaling, given, start);
  x_ = z_ = start.x;
  std::vector<SystemBlock> blocks;
  for (Index i = 0; i < length(problem.terms); ++i) add_components(i, with_barriers, start, blocks);
  for (Index i = 0; i < length(components_); ++i) {
    Component& component = components_[i];
    SystemBlock& block = blocks[i];
    component.a = component.y = block.dual = Vec(block.rows);
    if (!block.idle && !block.matrix) block.W.diagonal.resize(block.rows);
    has_barriers_ |= component.kind == Component::Kind::barrier;
    has_envelopes_ |= component.kind == Component::Kind::envelope;
    products_cost_ += cost_of_products(component.op, block.map, block.rows);
  }
  system_ = NormalSystem::reusing(context_.workspace, std::move(blocks), problem.n);
  set_scales(start);
  if (has_start) start_ = std::move(start);
}

Multipliers::~Multipliers() { context_.workspace.keep(std::move(system_)); }

Offer Multipliers::offer(std::unique_ptr<Multipliers> method, double steps, double worth) {
  const double most = kWorthCounting * worth;
  const double price = steps * method->plan(most / steps, kSetupWorth * worth, steps);
  return price < most ? offer_of(std::move(method), price) : Offer{most};
}

void Multipliers::add_components(Index i, bool barrier, const Point& start,
                                 std::vector<SystemBlock>& blocks) {
  using Kind = Component::Kind;
  const Term& term = problem_.terms[i];
  const Traits& traits = term.op->traits();
  const Index m = problem_.size_of(term);
  if (barrier && term.op->as<Conic>()) {
    for (ConicPart& part : term.op->as<Conic>()->conic_parts(m)) {
      if (is_vacuous(part, term)) continue;
      SystemBlock& block = blocks.emplace_back(compose(part.map, term.map), problem_.n);
      block.offset.resize(block.rows);
      has_cones_ |= part.is_cone();
      components_.push_back({.term = i,
                             .op = *term.op,
                             .kind = Kind::barrier,
                             .norms = norms_of(part, block, metric_),
                             .barrier = make_barrier(part, block.rows),
                             .inner = part.map,
                             .center = std::move(part.center),
                             .steep = part.kind == ConicPart::Kind::positive});
    }
    return;
  }
  blocks.push_back(block_of(problem_, term));
  Component& component =
      components_.emplace_back(Component{i, *term.op,
                                         traits.affine         ? Kind::affine
                                         : traits.has_gradient ? Kind::smooth
                                                               : Kind::envelope});
  if (component.kind == Kind::smooth) curvature_bound(component.op, component.bound = Vec(m));
  if (component.kind != Kind::envelope) return;
  component.rows = component.norms = row_metric(term.map, m, metric_, traits.diagonal_steps);
  if (traits.separable && traits.diagonal_steps && component.rows.uniform())
    component.rows = Param(Vec(m, component.norms[0]));
  component.t = component.p = component.w = start.y[i];
}

void Multipliers::set_scales(const Point& start) {
  double y_size = 0, x_size = primal_norm(x_, metric_);
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    y_size = std::max(y_size, dual_norm(adjoint_image(term.map, start.y[i], v_), metric_));
  }
  for (const Component& component : components_) {
    if (component.kind < Component::Kind::envelope || component.inner) continue;
    y_size = std::max(y_size, dual_norm(start.y[component.term], component.norms));
    x_size = std::max(x_size, primal_norm(start.p[component.term], component.norms));
  }
  omega_ = std::max(y_size / x_size, kLeastOmega * curvature_);
  if (!(omega_ > 0 && omega_ < kInf) && is_smooth()) omega_ = curvature_;
  if (!(omega_ > 0 && omega_ < kInf)) omega_ = guess_balance(problem_, metric_, x_);
  first_omega_ = omega_;
  // Along weak directions x is far larger than it looks, which the objective knows.
  double own_size = 0, parts = 0;
  for (const Component& component : components_) {
    if (component.kind == Component::Kind::envelope)
      own_size = std::max(own_size, dual_norm(component.w, component.norms));
  }
  for (Index i = 0; i < length(problem_.terms) && own_size > 0; ++i)
    parts += std::abs(problem_.terms[i].op->value_given_gradient(start.p[i], start.y[i]));
  const double natural =
      parts > 0 ? clip(square(own_size) / parts, kLeastNatural * omega_, omega_) : omega_;
  penalty_ = kFirstPenalty * natural;
  least_size_ = kLeastSize * x_size;
  if (has_envelopes_)
    primal_regularisation_ =
        (has_barriers_ ? kSparsePrimalRegularisation : kGuessingPrimalRegularisation) * natural;
}

double Multipliers::plan(double most, double most_setup, double steps) {
  evaluate();
  // Barriers have a pattern only once they have a point, and any will do.
  for (Component& component : components_) {
    if (!component.barrier) continue;
    fill(component.y, 0);
    component.barrier->start(component.a, component.y, 1, kOnes);
  }
  find_curvatures();
  const bool may_be_rough = is_smooth();
  if (may_be_rough && (sample_ = least_sample(system_->blocks)) < 1) find_curvatures();
  const bool may_iterate = may_be_rough && is_dear(kInf, problem_);
  if (may_iterate) {
    const auto repeats = [](const Term& term) { return term.map && term.map->as<Repeating>(); };
    most = std::ranges::any_of(problem_.terms, repeats)
               ? 0
               : kDearNewtonFactor * problem_.cost() / sample_;
  }
  const double setup = NormalSystem::setup_cost(system_->blocks, Columns(problem_.n));
  double price = setup > most_setup && !system_->has_factor() ? kInf : system_->plan(most, steps);
  if (may_iterate && price == kInf) {
    sample_ = 1;
    system_->plan_recycled(kForcing);
    price = kKrylovPasses * problem_.cost();
  }
  if (!is_dense())
    primal_regularisation_ = std::max(primal_regularisation_, kSparsePrimalRegularisation * omega_);
  context_.work += system_->take_work() + products_cost_;
  return price + products_cost_ * (has_barriers_ ? 2 : 1);
}

Progress Multipliers::step(double target) {
  context_.used.insert("polish");
  // A start that passes needs no step, which could only spoil it.
  if (!std::exchange(has_tried_start_, true) && start_residual_ <= target)
    return {.dual = start_residual_, .superlinear = true};
  Progress progress = advance();
  start_.reset();
  ++steps_;
  stuck_ |= omega_ > kRunaway * first_omega_ ||
            (least_size_ > 0 && primal_norm(x_, metric_) > kRunaway * least_size_);
  context_.work += system_->take_work() + products_cost_;
  if (system_->whitened()) context_.used.insert("whitening");
  progress.stuck = stuck_, progress.diverges = diverges_;
  return progress;
}

void Multipliers::evaluate_component(const Component& component, In a, Out t, Out p, Out y) const {
  if (component.barrier) return component.barrier->duals(y);
  if (component.kind != Component::Kind::envelope) return component.op.gradient(a, y);
  const Step step = step_of(component);
  const double rho = step.rho;
  each(
      length(a), [=, w = In(component.w)](Index j, double d) { t[j] = a[j] + rho * d * w[j]; },
      component.rows);
  component.op.prox(t, step, p);
  each(length(a), [=](Index j, double d) { y[j] = (t[j] - p[j]) / (rho * d); }, component.rows);
}

// The duals at x, and the residuals. `moved` is how far x has just gone along the direction.
void Multipliers::evaluate(double moved) {
  const Scratch buffer(problem_.n);
  const double x_size = size_of_x();
  double u = 0, objective = problem_.constant;
  y_size_ = parts_ = 0;
  fill(v_, 0);
  fill(known_dual_, 0);
  for (Index i = 0; i < length(components_); ++i) {
    Component& component = components_[i];
    const MapPtr& G = system_->blocks[i].map;
    const Out a = component.a;
    if (!std::isnan(moved) && cost(G) > kDearProduct * static_cast<double>(a.size()) + kLeastDear) {
      if (moved != 0) add_scaled(moved, system_->blocks[i].G_dx, a);
    } else {
      apply_map(G, x_, a);
      if (component.barrier)
        each(length(a), [=](Index j, double c) { a[j] -= c; }, component.center);
    }
    evaluate_component(component, a, component.t, component.p, component.y);
    const In pulled_back = adjoint_image(G, component.y, buffer);
    add_scaled(1, pulled_back, v_);
    if (!component.barrier) add_scaled(1, pulled_back, known_dual_);
    const bool smooth = component.kind < Component::Kind::envelope;
    y_size_ = std::max(y_size_, smooth ? dual_norm(pulled_back, metric_)
                                       : dual_norm(component.y, component.norms));
    const double value =
        component.barrier ? component.barrier->value(a)
        : component.op.traits().has_value
            ? component.op.value_given_gradient(smooth ? a : component.p, component.y)
            : 0;
    objective += value, parts_ += std::abs(value);
    if (smooth) continue;
    const Scratch off(length(a));
    if (component.barrier) {
      component.barrier->residual(a, off);
    } else {
      copy(a, off);
      add_scaled(-1, component.p, off);
    }
    u += square(primal_norm(off, component.norms));
  }
  objective_size_ = std::max(std::abs(objective), kCancellation * parts_);
  const double curved = std::max(y_size_, curvature_ * x_size);
  // Beside a barrier omega sets the regularisation, which would hold back whatever is not curved.
  const double floor = (has_barriers_ ? kLeastOmega : 1) * curvature_;
  if (curved > 0 && x_size > 0)
    omega_ = std::max(std::max(y_size_ / x_size, floor), kOmegaRange * first_omega_);

  const double y_scale = std::max(curved, omega_ * x_size);
  primal_ = ratio(std::sqrt(u), x_size + std::sqrt(u));
  dual_ = ratio(dual_norm(v_, metric_), y_scale);
  const auto slope = [v = In(v_), x = In(x_), z = In(z_), k = primal_regularisation_](
                         Index j, double d) { return square(v[j] + k * (x[j] - z[j]) / d) * d; };
  inner_ = ratio(std::sqrt(sum(problem_.n, slope, metric_)), y_scale);
  if (problem_.any(&Traits::has_gradient)) ++context_.forward_evals;
}

void Multipliers::find_curvatures() {
  for (Index i = 0; i < length(components_); ++i) {
    Component& component = components_[i];
    Curvature& W = system_->blocks[i].W;
    if (W.diagonal.empty()) continue;
    W.clear_corrections();
    if (component.barrier) {
      Param& regularisation = system_->blocks[i].regularisation;
      regularisation = component.norms.times(dual_regularisation_ / omega_);
      component.barrier->linearise(component.a, regularisation, W);
    } else if (component.kind == Component::Kind::envelope) {
      component.op.as<ProxJacobian>()->envelope_hessian(component.t, step_of(component),
                                                        component.p, W);
    } else {
      hessian(component.op, component.a, W);
      add_scaled(damping_, component.bound, W.diagonal);
      keep_sample(sample_, system_->blocks[i]);
    }
  }
}

bool Multipliers::factor() {
  each(
      problem_.n,
      [k = primal_regularisation_, out = Out(shift_)](Index j, double d) { out[j] = k / d; },
      metric_);
  return is_factored_ = system_->factor(shift_);
}

// Barriers have set their own duals, and the others were summed when they were evaluated.
// The direction removes this share of what the duals leave.
void Multipliers::find_direction(double share) {
  for (Index i = 0; i < length(components_); ++i) {
    if (!components_[i].barrier) system_->blocks[i].dual.clear();
  }
  const Scratch drag(problem_.n);
  each(problem_.n, [out = drag.view(), k = In(shift_), x = In(x_), z = In(z_),
                    known = In(known_dual_), v = In(v_), share](Index j) {
    out[j] = known[j] - (1 - share) * v[j] + k[j] * (x[j] - z[j]);
  });
  system_->balance(drag, direction_);
}

// d' H d. `linear` is the share of the components whose model does not change along d.
double Multipliers::decrement(double& linear) const {
  linear = sum(problem_.n,
               [d = In(direction_), k = In(shift_)](Index j) { return k[j] * square(d[j]); });
  double nonlinear = 0;
  for (Index i = 0; i < length(components_); ++i) {
    const SystemBlock& block = system_->blocks[i];
    const Component& component = components_[i];
    const Scratch pushed(component.barrier ? block.rows : 0);
    if (!pushed.empty()) block.apply(block.G_dx, pushed);
    (component.is_nonlinear() ? nonlinear : linear) +=
        dot(block.G_dx, pushed.empty() ? In(block.dual_step) : pushed);
  }
  return linear + nonlinear;
}

// Finds where the slope along the direction vanishes, by regula falsi with the Illinois rule.
// Going all the way to that point is what brings new constraints into the active set. The slope is
// summed as its departure from the model's, which does not cancel.
double Multipliers::line_search(double limit, double full) {
  if (has_barriers_ && std::ranges::none_of(components_, &Component::is_nonlinear)) return limit;
  double linear = 0;
  decrement_ = full * decrement(linear);
  if (!(decrement_ > 0 && decrement_ < kInf)) return 0;
  const auto slope_at = [&](double s) {
    double slope = s * linear - decrement_;
    for (Index i = 0; i < length(components_); ++i) {
      const Component& component = components_[i];
      if (!component.is_nonlinear()) continue;
      const In a = component.a, da = system_->blocks[i].G_dx, y = component.y;
      const Scratch moved(length(a)), t(length(component.t)), p(length(component.t)),
          there(length(a));
      each(length(a), [=, out = moved.view()](Index j) { out[j] = a[j] + s * da[j]; });
      evaluate_component(component, moved, t, p, there);
      slope +=
          sum(length(a), [=, there = there.view()](Index j) { return (there[j] - y[j]) * da[j]; });
      context_.work += component.op.cost(length(a)) + overhead(length(a)) / 2;
    }
    return std::isnan(slope) ? kInf : slope;
  };
  double low = 0, at_low = -decrement_, high = kInf, at_high = 0, s = std::min(full, limit);
  for (int round = 0, side = 0; round < kMostSearchRounds; ++round) {
    const double slope = slope_at(s);
    if (std::abs(slope) <= kFlatSlope * decrement_) return s;
    if (slope < 0) {
      if (std::exchange(side, -1) < 0) at_high /= 2;
      low = s, at_low = slope;
    } else {
      if (std::exchange(side, 1) > 0) at_low /= 2;
      high = s, at_high = slope;
    }
    if (high == kInf && s >= std::min(limit, kLongestStep)) return s;
    if (high - low <= std::sqrt(kEps) * low) return high;
    // Past a sharp kink the secant only creeps, so every third trial halves the logarithm.
    const double secant = low + (high - low) * at_low / (at_low - at_high);
    s = high == kInf                        ? std::min(4 * s, limit)
        : round % 3 == 2 || !(secant > low) ? (low > 0 ? std::sqrt(low * high) : high / 10)
                                            : secant;
  }
  return low;
}

// After a step of this length, weakens whatever held it back.
void Multipliers::relax(double length, double dual_before) {
  damping_ = length < 0.1 ? std::min(10 * damping_, 1.0)
                          : std::max(damping_ / (10 * greater(length, 0.1)), kLeastDamping);
  const double drag = length * primal_regularisation_ * primal_norm(direction_, metric_);
  if (dual_ > std::max(kRoundedDual, 0.1 * dual_before) && 3 * drag > dual_norm(v_, metric_) &&
      !guessing()) {
    primal_regularisation_ = std::max(primal_regularisation_ / 100, least_regularisation());
  }
}

// A part behind a map of its own gets what its rows see of the term's dual.
Vec Multipliers::start_duals(const Component& component) const {
  const Vec& y = start_->y[component.term];
  if (!component.inner) return y;
  const Scratch ones(length(y)), norms(component.inner->rows());
  Vec seen(norms.size());
  fill(ones, 1);
  apply_squared(component.inner, ones, norms);
  component.inner->apply(y, seen);
  for (Index j = 0; j < length(seen); ++j) seen[j] = ratio(seen[j], norms[j]);
  return seen;
}

double Multipliers::size_of_x() const { return std::max(primal_norm(x_, metric_), least_size_); }

double Multipliers::least_regularisation() const {
  return omega_ * (is_dense() ? kLeastDensePrimalRegularisation : kLeastSparsePrimalRegularisation);
}

}  // namespace psplit
