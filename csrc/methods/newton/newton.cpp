#include "methods/newton/newton.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The envelopes have curvature `stiffness`, and the proximal term `softness`. These bound them
// relative to omega, the ratio of duals to points, and bound the condition number between them.
constexpr double kFirstStiffness = 30, kGreatestStiffness = 1e7, kGreatestRowStiffness = 1e9;
constexpr double kFirstSoftness = 1e-3, kGreatestCondition = 1e13;
constexpr Index kMostInnerSteps = 60;

// How much longer the next backward step may be, given the Newton steps that the last one took.
double boldness_after(Index steps) {
  return steps <= 3 ? 10 : steps <= 10 ? 4 : steps < kMostInnerSteps ? 2 : 0.5;
}

std::shared_ptr<NewtonSystem> find_system(const Problem& problem, Keepsakes* keepsakes) {
  if (!keepsakes) return std::make_shared<NewtonSystem>(problem);
  std::any& kept = (*keepsakes)["newton"];
  const auto* system = std::any_cast<std::shared_ptr<NewtonSystem>>(&kept);
  if (system && system->use_count() == 1 && (*system)->serves(problem)) return *system;
  return kept.emplace<std::shared_ptr<NewtonSystem>>(std::make_shared<NewtonSystem>(problem));
}

}  // namespace

Newton::Newton(const Problem& problem, const Scaling& scaling, Context& context)
    : problem_(problem),
      context_(context),
      metric_(scaling.metric),
      curvature_(scaling.curvature),
      system_(find_system(problem, context.keepsakes)),
      curvatures_(problem.terms.size()),
      last_prox_(make_resolvent(problem, problem.layout->back().prox, problem.n)),
      v_(problem.n),
      gradient_(problem.n),
      direction_(problem.n),
      shift_(problem.n) {
  for (const Term& term : problem.terms) {
    const Traits& traits = term.op->traits();
    const Index m = problem.size_of(term);
    const Vec zeros(m);
    const Param rows =
        traits.has_gradient ? kOnes : row_metric(term.map, m, metric_, traits.diagonal_steps);
    if (!traits.linear && !matrix_of(*term.op)) curvatures_[pieces_.size()].diagonal = zeros;
    pieces_.push_back(
        {term, traits.has_gradient, rows, rows, zeros, zeros, zeros, zeros, zeros, zeros});
    products_cost_ += 4 * cost(term.map) + 10 * (term.op->cost(m) + overhead(m) / 2);
  }
}

double Newton::start(const Point& point) {
  x_ = z_ = point.x;
  double y_size = 0, x_size = primal_norm(x_, metric_);
  for (Index i = 0; i < length(pieces_); ++i) {
    Piece& piece = pieces_[i];
    piece.w = point.y[i];
    y_size = std::max(y_size, piece.smooth
                                  ? dual_norm(adjoint_image(piece.term.map, piece.w, v_), metric_)
                                  : dual_norm(piece.w, piece.norms));
    if (piece.smooth) continue;
    piece.rows = piece.norms;
    const Traits& traits = piece.term.op->traits();
    if (traits.separable && traits.diagonal_steps && piece.rows.uniform())
      piece.rows = Param(Vec(piece.a.size(), piece.norms[0]));
    x_size = std::max(x_size, primal_norm(point.p[i], piece.norms));
  }
  omega_ = std::max(y_size / x_size, 1e-3 * curvature_);
  if (!(omega_ > 0 && omega_ < kInf)) omega_ = guess_balance(problem_, metric_, x_);
  stiffness_ = kFirstStiffness * omega_;
  softness_ = kFirstSoftness * omega_;
  first_omega_ = omega_;
  least_size_ = 1e-3 * x_size;
  last_primal_ = best_ = kInf;
  inner_steps_ = idle_rounds_ = 0;
  stuck_ = settled_ = false;
  evaluate();
  find_curvatures();
  return system_->plan(curvatures_) + products_cost_;
}

void Newton::evaluate_piece(Piece& piece, In a) {
  if (piece.smooth) return piece.term.op->gradient(a, piece.y);
  const Step step = step_of(piece);
  const double rho = step.rho;
  const Out t = piece.t, y = piece.y;
  each(
      length(a), [=, w = In(piece.w)](Index j, double d) { t[j] = a[j] + rho * d * w[j]; },
      piece.rows);
  piece.term.op->prox(t, step, piece.p);
  each(
      length(a), [=, p = In(piece.p)](Index j, double d) { y[j] = (t[j] - p[j]) / (rho * d); },
      piece.rows);
}

// The gradient at x, and the residuals.
void Newton::evaluate() {
  const Scratch buffer(problem_.n);
  const double x_size = std::max(primal_norm(x_, metric_), least_size_);
  double y_size = curvature_ * x_size, u = 0;
  fill(v_, 0);
  for (Piece& piece : pieces_) {
    apply_map(piece.term.map, x_, piece.a);
    evaluate_piece(piece, piece.a);
    const In pulled = adjoint_image(piece.term.map, piece.y, buffer);
    add_scaled(1, pulled, v_);
    y_size = std::max(y_size,
                      piece.smooth ? dual_norm(pulled, metric_) : dual_norm(piece.y, piece.norms));
    if (piece.smooth) continue;
    u += sum(
        length(piece.a),
        [a = In(piece.a), p = In(piece.p)](Index j, double d) { return square(a[j] - p[j]) / d; },
        piece.norms);
  }
  const auto add_proximity = [g = Out(gradient_), v = In(v_), x = In(x_), z = In(z_),
                              k = proximity()](Index j, double d) {
    g[j] = v[j] + k * (x[j] - z[j]) / d;
  };
  each(problem_.n, add_proximity, metric_);
  if (y_size > 0 && x_size > 0) omega_ = std::max(y_size / x_size, 1e-6 * first_omega_);
  y_size = std::max(y_size, omega_ * x_size);
  primal_ = ratio(std::sqrt(u), x_size + std::sqrt(u));
  dual_ = ratio(dual_norm(v_, metric_), y_size);
  inner_ = ratio(dual_norm(gradient_, metric_), y_size);
  if (problem_.any(&Traits::has_gradient)) ++context_.forward_evals;
}

void Newton::find_curvatures() {
  for (Index i = 0; i < length(pieces_); ++i) {
    const Piece& piece = pieces_[i];
    Curvature& W = curvatures_[i];
    if (W.diagonal.empty()) continue;
    W.bumps.clear();
    W.slides.clear();
    const Operator& op = *piece.term.op;
    piece.smooth ? hessian(op, piece.a, W)
                 : op.as<ProxJacobian>()->envelope_hessian(piece.t, step_of(piece), piece.p, W);
  }
}

// Where rounding defeats the factorisation, a larger shift still gives a way down.
bool Newton::find_direction() {
  find_curvatures();
  double shift = proximity();
  for (int attempt = 0; attempt < 8; ++attempt, shift *= 100) {
    each(problem_.n, [=, out = Out(shift_)](Index j, double d) { out[j] = shift / d; }, metric_);
    const bool factored = system_->factor(curvatures_, shift_);
    context_.work += system_->last_cost();
    if (!factored) continue;
    copy(gradient_, direction_);
    scale(-1, direction_);
    system_->solve(direction_);
    if (dot(direction_, gradient_) < 0) return true;
  }
  return false;
}

// Finds where the slope along the direction vanishes, by regula falsi with the Illinois rule.
// Going all the way to that point is what brings new constraints into the active set.
double Newton::line_search() {
  const auto terms = [s = In(direction_), x = In(x_), z = In(z_)](Index j, double d) {
    return std::array{s[j] * (x[j] - z[j]) / d, square(s[j]) / d};
  };
  const auto near = sum(problem_.n, terms, metric_);
  double base = proximity() * near[0], bend = proximity() * near[1];
  for (Piece& piece : pieces_) {
    apply_map(piece.term.map, direction_, piece.da);
    if (!piece.term.op->traits().affine) continue;
    apply_curvature_bound(*piece.term.op, piece.da, piece.t);
    base += dot(piece.y, piece.da);
    bend += dot(piece.t, piece.da);
  }
  const auto slope_at = [&](double s) {
    double slope = base + s * bend;
    for (Piece& piece : pieces_) {
      if (piece.term.op->traits().affine) continue;
      const Scratch moved(length(piece.a));
      each(length(moved), [=, out = moved.view(), a = In(piece.a), da = In(piece.da)](Index j) {
        out[j] = a[j] + s * da[j];
      });
      evaluate_piece(piece, moved);
      slope += dot(piece.y, piece.da);
    }
    return std::isnan(slope) ? kInf : slope;
  };
  const double first = dot(direction_, gradient_);
  double low = 0, at_low = first, high = kInf, at_high = 0, s = 1;
  for (int round = 0, side = 0; round < 60; ++round) {
    const double slope = slope_at(s);
    if (std::abs(slope) <= -0.02 * first) return s;
    if (slope < 0) {
      if (std::exchange(side, -1) < 0) at_high /= 2;
      low = s, at_low = slope;
    } else {
      if (std::exchange(side, 1) > 0) at_low /= 2;
      high = s, at_high = slope;
    }
    if (high == kInf && s > 1e3) return s;
    if (high - low <= 1e-9 * low) return high;
    // Past a stiff kink the secant only creeps, so every third trial halves the logarithm.
    const double secant = low + (high - low) * at_low / (at_low - at_high);
    s = high == kInf                        ? 4 * s
        : round % 3 == 2 || !(secant > low) ? (low > 0 ? std::sqrt(low * high) : high / 10)
                                            : secant;
  }
  return low;
}

Progress Newton::step() {
  if (settled_) begin_backward_step();
  const double before = inner_;
  double length = 0;
  if (find_direction()) add_scaled(length = line_search(), direction_, x_);
  evaluate();
  context_.work += products_cost_;
  const bool at_rounding =
      length == 0 || (inner_ > 0.5 * before && inner_ < 1e3 * kEps * stiffness_ / omega_);
  settled_ =
      ++inner_steps_ >= kMostInnerSteps || inner_ <= 0.1 * std::max(primal_, dual_) || at_rounding;
  return {.primal = primal_, .dual = dual_, .superlinear = true};
}

// Moves (z, w) to the point just found, and lengthens the step on each side that lags.
void Newton::begin_backward_step() {
  const double worst = std::max(primal_, dual_);
  idle_rounds_ = worst < 0.7 * best_ ? 0 : idle_rounds_ + 1;
  best_ = std::min(best_, worst);
  stuck_ = idle_rounds_ > 30 || !std::isfinite(worst);

  const double boldness = boldness_after(inner_steps_);
  if (primal_ > 0.03 * last_primal_ && primal_ > 0.01 * dual_) {
    stiffen(boldness);
  } else if (dual_ < 1e3 * kEps * stiffness_ / omega_ && primal_ < dual_) {
    stiffness_ /= 10;  // the duals carry the rounding of G x, times the stiffness
  }
  softness_ = std::max(softness_ / std::max(boldness, 3.0), stiffness_ / kGreatestCondition);
  last_primal_ = primal_;
  inner_steps_ = 0;
  z_ = x_;
  for (Piece& piece : pieces_) piece.w = piece.y;
  evaluate();
}

// The rows that are furthest off gain the most, so that the system is no worse than it must be.
void Newton::stiffen(double boldness) {
  const double ceiling = kGreatestRowStiffness * omega_, common = std::sqrt(boldness);
  stiffness_ = std::min(stiffness_ * common, kGreatestStiffness * omega_);
  double worst = 0;
  for (const Piece& piece : pieces_) {
    if (piece.smooth) continue;
    const auto gap = [a = In(piece.a), p = In(piece.p)](Index j, double d) {
      return square(a[j] - p[j]) / d;
    };
    worst = std::max(worst, largest(length(piece.a), gap, piece.norms));
  }
  for (Piece& piece : pieces_) {
    if (piece.smooth || !(worst > 0) || boldness < 1) continue;
    const auto soften = [&](Index j, double gap) {
      const double factor = 1 + (3 * boldness / common - 1) * std::sqrt(gap / worst);
      return std::max(piece.rows[j] / factor, piece.norms[j] * stiffness_ / ceiling);
    };
    double most = 0;
    for (Index j = 0; j < length(piece.a); ++j) {
      const double gap = square(piece.a[j] - piece.p[j]) / piece.norms[j];
      most = std::max(most, gap);
      if (!piece.rows.uniform()) piece.rows.storage()[j] = soften(j, gap);
    }
    if (piece.rows.uniform()) piece.rows = soften(0, most);
  }
}

void Newton::report(Point& point) {
  for (Index i = 0; i < length(pieces_); ++i) {
    copy(pieces_[i].smooth ? pieces_[i].a : pieces_[i].p, point.p[i]);
    copy(pieces_[i].y, point.y[i]);
  }
  // The last block's resolvent moves x by no more than the residual, and makes its zeros and
  // constraints exact.
  const Param& metric = last_prox_->diagonal_steps ? metric_ : kOnes;
  const double rho = (last_prox_->diagonal_steps ? 1 : metric_.min()) / omega_;
  const Scratch t(problem_.n), pull(problem_.n), buffer(problem_.n);
  fill(pull, 0);
  for (const Index i : terms_of(problem_.layout->back().prox)) {
    add_scaled(1, adjoint_image(pieces_[i].term.map, pieces_[i].y, buffer), pull);
  }
  for (Index j = 0; j < problem_.n; ++j) t[j] = x_[j] + rho * metric[j] * pull[j];
  last_prox_->apply(t, {rho, metric}, point.x);
}

void Newton::save(State& state) const {
  state.z = x_;
  state.x.clear();
  for (Index i = 0; i < length(state.w); ++i) {
    fill(state.w[i], 0);
    for (const Index term : terms_of((*problem_.layout)[i].prox)) {
      if (pieces_[term].y.size() == state.w[i].size()) add_scaled(1, pieces_[term].y, state.w[i]);
    }
  }
}

}  // namespace psplit
