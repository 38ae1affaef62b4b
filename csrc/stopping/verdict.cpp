#include "stopping/verdict.hpp"

#include "kernels/vector.hpp"
#include "stopping/correction_weights.hpp"
#include "stopping/dual_repair.hpp"
#include "stopping/restoration.hpp"

namespace psplit {
namespace {

// An objective that cancels counts as at least this share of its parts, and for `uncancelled` the
// second.
constexpr double kCancelled = 1e-9, kFullyCancelled = 1e-12;

// An optimum of zero has no size of its own. An objective and its error then both count beside
// these shares: of a loss at the origin, if it is a square and if not; of linear terms times x; and
// of curvature times x squared, for a matrix, for a user's function, and at the least.
constexpr double kZeroOfSquares = 1e-14, kZeroOfLosses = 1e-6, kZeroOfSlopes = 3e-9;
constexpr double kZeroOfMatrix = 1e-8, kZeroOfOpaque = 1e-16, kZeroOfRounding = 1e-23;
constexpr double kZeroOfWay = 1e-10;
// Slopes times x count up to this level, or up to an x of this many times the constraints' reach.
constexpr double kLargestLevel = 3e6, kFarFromData = 1e3;
constexpr double kRoundedZero = 10;  // times its rounding, up to which an objective is zero
constexpr double kNearby = 1e-3;     // of x: where a penalty that is zero at the origin is sized

// Duals are let into their domains by rounding, so a bound stays this many roundings further down.
constexpr double kBoundMargin = 64;
// Where that is over this share of the objective, fewer do.
constexpr double kMostMargin = 1e-6, kLeastMargin = 16;
// Times tol: the share of the objective that is left for rounding inside the terms' own functions.
constexpr double kUnseenMargin = 1e-4;
// Beyond this share of the objective in rounding, x may have run along a ray that looks flat.
constexpr double kMostRounding = 1e-2;
// Duals this many times the slope of the objective hide it in their rounding.
constexpr double kSwamping = 1e12;

// The guess takes x over this, or this many times its drift, for the distance to a solution.
constexpr double kGuessDivisor = 30, kGuessDrift = 3;

// A violation is checked for a narrow angle unless even this one would leave it harmless, with this
// share of the effort.
constexpr double kNarrowestAngle = 1e-8, kRestoringShare = 0.05;

// Where duals vanish at the solution, the residual is beside this share of a typical slope.
constexpr double kShareOfSlope = 1e-3;
// A loss that is not quadratic cannot have curved by more than this many times its value at zero.
constexpr double kMostCurvature = 1e6;

// Far from its data a loss flattens, and its bound on the curvature would make any point look
// stationary.
double curvature_at(const Evaluation& at, bool may_probe) {
  const Scaling& scaling = at.scales.scaling;
  if (at.problem.any(&Traits::opaque) && may_probe)
    return scaling.firm_curvature + probe_unknown_curvature(at);
  if (!scaling.curvature_known) return at.point.penalty * scaling.metric.min();
  if (scaling.curvature == scaling.firm_curvature || !at.problem.all(&Traits::has_value))
    return scaling.curvature;
  double losses = 0;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Traits& traits = at.problem.terms[i].op->traits();
    if (traits.has_gradient && !traits.affine) losses += std::abs(at.scales.value_at_origin(i));
  }
  return std::min(scaling.curvature,
                  scaling.firm_curvature + ratio(kMostCurvature * losses, square(at.x_size)));
}

// The objective's size over that of x. Near the origin, most of a value may not be owed to x at
// all.
double mean_slope(const Evaluation& at) {
  if (at.parts <= at.y_size * at.x_size) return ratio(at.parts, at.x_size);
  double rise = 0;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Traits& traits = at.problem.terms[i].op->traits();
    if (traits.has_value && !traits.constraint)
      rise += traits.opaque ? at.parts : std::abs(at.terms[i].value - at.scales.value_at_origin(i));
  }
  return ratio(lesser(rise, at.parts), at.x_size);
}

// A loss that climbs again beyond the fit has a floor, and the higher its degree, the less of its
// value at `unfitted` is nothing. One that keeps falling never reaches its floor.
double share_of_loss(const Operator& op, const Evaluation::PerTerm& here, In unfitted,
                     double value) {
  const auto value_at = [&](double way) {
    const Scratch there(length(unfitted));
    each(length(there), [=, out = there.view(), a = here.a](Index j) {
      out[j] = a[j] + way * (unfitted[j] - a[j]);
    });
    return op.value(there);
  };
  if (value_at(-1) <= here.value) return kZeroOfLosses;
  const double degree = greater(std::log2(value / value_at(0.5)), 1.0);
  return kZeroOfSquares * std::pow(degree > 2 ? kZeroOfWay : kZeroOfLosses, degree - 2);
}

// The value at which a loss with this slope stops curving. Beyond it, a loss such as the logistic
// only measures how far the data are from the origin.
double curved_part(const Operator& op, In v) {
  const Scratch slope(length(v)), curvature(length(v));
  if (!curvature_bound(op, curvature)) return kInf;
  op.gradient(v, slope);
  return sum(length(v), [g = slope.view(), h = curvature.view()](Index j) {
    return ratio(square(g[j]), h[j]);
  });
}

// What a nonnegative term counts as nothing, from its value where nothing is fitted: at the origin
// or, if that is less, at the mean of its argument, so that a level in the data plays no part.
double nothing_of(const Evaluation& at, Index i) {
  const Operator& op = *at.problem.terms[i].op;
  const In a = at.terms[i].a;
  const Scratch unfitted(length(a));
  const double at_origin = at.scales.value_at_origin(i);
  fill(unfitted, sum(length(a), [=](Index j) { return a[j]; }) / static_cast<double>(a.size()));
  const double value = std::min(at_origin, op.value(unfitted));
  if (!std::isfinite(value) && op.traits().has_gradient) return 0;
  if (op.traits().affine) return kZeroOfSquares * value;
  if (value == at_origin) fill(unfitted, 0);
  if (op.traits().has_gradient) {
    return share_of_loss(op, at.terms[i], unfitted, value) *
           lesser(value, curved_part(op, unfitted));
  }
  if (value == 0) {
    fill_noise(unfitted);
    scale(kNearby * at.x_size / primal_norm(unfitted, at.scales.rows(i)), unfitted);
  } else {
    add_scaled(-1, a, unfitted);
  }
  // Any other term may be of any degree, so it is the way there that shrinks.
  scale(kZeroOfWay, unfitted);
  add_scaled(1, a, unfitted);
  const double change = std::abs(op.value(unfitted) - at.terms[i].value);
  return std::isfinite(change) ? change * kZeroOfLosses / kZeroOfWay : 0;
}

// The objective's parts, as far as the data accounts for them. Along a flat ray they grow without
// end and cancel, and that must not excuse an error.
double parts_owed_to_data(const Evaluation& at) {
  const double constant = std::abs(at.problem.constant), parts = at.parts + constant;
  if (parts <= kLargestLevel || kZeroOfSlopes * parts <= std::abs(at.objective())) return parts;
  double data = constant + at.objective_slope * at.scales.reach();
  for (Index i = 0; i < length(at.terms); ++i) {
    const Traits& traits = at.problem.terms[i].op->traits();
    if (traits.has_value && !traits.constraint && at.scales.value_at_origin(i) < kInf)
      data += std::abs(at.scales.value_at_origin(i));
  }
  return clip(kFarFromData * data, kLargestLevel, parts);
}

// The size beside which an objective counts as zero.
double size_of_nothing(const Evaluation& at, double curved_size, double blurred) {
  if (!at.problem.all(&Traits::nonnegative)) {
    const double curvature = at.scales.scaling.curvature;
    const double length = at.x_size == 0 && curvature > 0 ? at.linear_size / curvature : at.x_size;
    double seen = 0;  // the share of x that users' terms see
    for (Index i = 0; i < psplit::length(at.terms); ++i) {
      if (at.problem.terms[i].op->traits().opaque)
        seen = clip(ratio(primal_norm(at.terms[i].a, at.scales.rows(i)), at.x_size), seen, 1);
    }
    // An x that has run away along a flat ray must not excuse itself by its own size.
    double linear = at.linear_size * length;
    if (linear > kLargestLevel)
      linear = clip(at.linear_size * kFarFromData * at.scales.reach(), kLargestLevel, linear);
    return std::max(kZeroOfSlopes * std::max(linear, lesser(at.parts, parts_owed_to_data(at))),
                    kZeroOfOpaque * square(seen) * curved_size);
  }
  double total = kZeroOfRounding * curved_size + blurred, at_origin = 0;
  // Where every term is flat, only a barrier's vanishing duals put a price on rounding in the rows.
  if (at.value == 0) total += kZeroOfSlopes * at.objective_slope * at.x_size;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Operator& op = *at.problem.terms[i].op;
    if (op.traits().constraint) continue;
    if (at.terms[i].value > 0)
      total +=
          matrix_of(op) ? kZeroOfMatrix * curvature_size(op, at.terms[i].a) : nothing_of(at, i);
    if (at.scales.value_at_origin(i) < kInf) at_origin += at.scales.value_at_origin(i);
  }
  // An x that has run away must not excuse itself by its own size.
  return at_origin > 0 ? std::min(total, kZeroOfLosses * at_origin) : total;
}

class Trial {
 public:
  Trial(const Scales& scales, const Point& point, const Evidence& evidence)
      : at_(scales, point),
        problem_(scales.problem),
        evidence_(evidence),
        valued_(problem_.all(&Traits::has_value)),
        provable_(valued_ && !problem_.any(&Traits::opaque)),
        curvature_(curvature_at(at_, evidence.tol > 0)),
        curved_size_(curvature_ * square(at_.x_size)) {
    const double parts = parts_owed_to_data(at_);
    own_size_ = valued_ ? std::max(std::abs(at_.objective()), kFullyCancelled * parts)
                        : std::max(at_.y_size * at_.x_size, kZeroOfSquares * curved_size_);
    size_ = std::max(own_size_, kCancelled * (valued_ ? parts : curved_size_));
    enough_ = kObjectiveTolerance * evidence.tol * own_size_ / 2;
  }

  Verdict verdict() {
    verdict_.too_large = evidence_.too_large;
    if (valued_) verdict_.objective = at_.objective();
    if (!all_finite(at_.point.x) || !std::isfinite(at_.slope + at_.parts)) return verdict_;
    const Infeasibility infeasibility = measure_infeasibility(at_, evidence_.tol / 1e3);
    verdict_.violation = infeasibility.worst;
    // With no objective to draw it there, an x that has run away must not widen its rows' scales.
    if (verdict_.violation > 0 && at_.objective_slope == 0 && at_.scales.reach() > 0)
      verdict_.violation *= greater(at_.x_size / (kFarFromData * at_.scales.reach()), 1);
    verdict_.primal = std::max(at_.primal, infeasibility.worst);
    if (at_.point.is_moved)
      verdict_.primal = std::max(verdict_.primal, lesser(ratio(at_.known, size_), 1));
    price_ = infeasibility.price;
    measure_residual();
    close_as_given();
    conclude();
    const bool ripe =
        (verdict_.guess <= evidence_.ripe ||
         (!at_.point.is_interior && std::max(verdict_.primal, verdict_.dual) <= evidence_.tol)) &&
        (evidence_.ripe == kInf || verdict_.violation <= kConstraintTolerance * evidence_.tol);
    const double effort = !ripe || verdict_.uncancelled < evidence_.hopeful ? 0 : evidence_.effort;
    if ((ripe || at_.point.is_balanced) &&
        verdict_.uncancelled > kObjectiveTolerance * evidence_.tol) {
      repair_ =
          repair_duals(at_, {size_, curvature_, enough_, evidence_.hopeful * own_size_, effort,
                             ripe ? evidence_.earlier : In(), std::min(gap_.amount, best_known()),
                             evidence_.too_large, evidence_.repaired});
      verdict_.work = repair_.work;
      verdict_.too_large = repair_.too_large;
      if (repair_.gap.amount < std::min(gap_.amount, best_known())) {
        gap_ = repair_.gap;
      } else {
        repair_.move.clear();
      }
      conclude();
    }
    if (evidence_.tol > 0 && verdict_.is_within(evidence_.tol) &&
        (price_ > kNarrowestAngle * enough_ || (price_ == 0 && verdict_.violation > 0)) &&
        valued_) {
      price_ = std::max(price_, price_of_restoring(at_, kRestoringShare * evidence_.effort));
      verdict_.narrow = price_ > 2 * enough_;
      conclude();
    }
    return verdict_;
  }

 private:
  void measure_residual() {
    const Param& metric = at_.scales.scaling.metric;
    // A dual is a difference of points over a step, and a step that is too short rounds it away.
    blur_ = at_.y_size > 0 ? kEps * at_.x_size * at_.point.penalty * metric.min() : 0;
    const double slope = at_.slope + blur_;
    const double typical = std::max(std::sqrt(curvature_ * at_.parts), mean_slope(at_));
    verdict_.dual =
        ratio(slope + at_.stray, std::max({at_.y_size, curvature_ * at_.x_size,
                                           typical < kInf ? kShareOfSlope * typical : 0}));
    double way = at_.x_size / kGuessDivisor;
    if (const Scratch drift(length(evidence_.earlier)); !drift.empty()) {
      copy(evidence_.earlier, drift);
      add_scaled(-1, at_.point.x, drift);
      way = std::min(way, kGuessDrift * primal_norm(drift, metric));
    }
    // Beyond this condition number, curvature is not trusted to limit the distance.
    if (curvature_ > 0) way = std::min(way, slope / (curvature_ * std::sqrt(kEps) * kGuessDivisor));
    guess_ = at_.known + slope * way;
  }

  double best_known() const {
    const double bound = problem_.all(&Traits::nonnegative) ? problem_.constant : -kInf;
    return provable_ ? at_.objective() - std::max(bound, evidence_.lower_bound)
           : problem_.all(&Traits::nonnegative) ? at_.value
                                                : kInf;
  }

  void close_as_given() {
    const ScratchOf<Duals::PerTerm> terms(length(at_.terms));
    for (Index i = 0; i < length(terms); ++i) {
      const Evaluation::PerTerm& here = at_.terms[i];
      const In p = at_.point.p[i];
      const double along =
          here.known > 0 && !problem_.terms[i].op->as<Conjugable>()
              ? sum(length(p),
                    [=, y = here.y, a = here.a](Index j) { return y[j] * (a[j] - p[j]); })
              : 0;
      terms[i] = {here.y, here.known, here.value - here.known - along};
    }
    gap_ = duality_gap(at_, {terms, at_.v}, enough_);
  }

  void conclude() {
    const double goal = kObjectiveTolerance * evidence_.tol;
    const Rounding roundings = rounding_in_gap(at_, repair_.move, 1e-3 * enough_);
    const double rounding = std::max(roundings.of_objective + roundings.of_constraints, gap_.left);
    // Constraints whose huge duals cancel would make any objective look like rounding.
    blurred_ = roundings.of_objective +
               std::min(roundings.of_constraints, kEps * at_.objective_slope * at_.x_size);
    // So would slopes that were taken far from x.
    if (at_.known > kRoundedZero * (at_.parts + roundings.of_objective)) blurred_ = 0;
    const bool nonnegative = problem_.all(&Traits::nonnegative);
    if (is_swamped()) gap_.amount = repair_.estimate = kInf;
    const double gap = std::min(gap_.amount, best_known());
    if (provable_) {
      // The value at a poor point is no scale for the rounding in a bound far below it.
      const double bound = at_.objective() - gap_.amount;
      const double scale = clip(std::abs(bound), size_ - gap_.amount, size_);
      verdict_.lower_bound = std::max(
          {evidence_.lower_bound, nonnegative ? problem_.constant : -kInf,
           rounding > kMostRounding * scale
               ? -kInf
               : bound - rounding - kUnseenMargin * evidence_.tol * size_ -
                     clip(kMostMargin * size_, kLeastMargin * rounding, kBoundMargin * rounding)});
    }
    // Broken constraints may have put the objective below the optimum.
    const auto both_ways = [&](double above) { return std::max(std::abs(above), price_); };
    const double hidden = provable_ ? 0 : blur_ * at_.x_size;
    const double proven = provable_ ? both_ways(gap) : kInf;
    const double estimate = both_ways(std::min(provable_ ? kInf : gap, repair_.estimate)) + hidden;
    verdict_.gap = ratio(proven + rounding, size_);
    verdict_.estimate = ratio(estimate + rounding, size_);
    verdict_.guess = ratio(std::min({guess_, proven, estimate}), size_);
    verdict_.rounding = ratio(rounding, size_);
    verdict_.uncancelled = ratio(provable_ ? proven : estimate, own_size_);
    verdict_.tight = gap_.tight, verdict_.size = size_;
    if ((verdict_.gap > goal / 1e3 || size_ == 0) && valued_)
      allow_for_zero(nonnegative, proven, estimate, rounding);
  }

  // The slope at the origin is all that can lead along a ray, and the present one may be rounding.
  bool is_swamped() const {
    const auto hides = [&](double slope) { return slope > 0 && at_.y_size > kSwamping * slope; };
    if (hides(at_.objective_slope)) return true;
    const double slope = gap_.tight ? 0 : at_.scales.linear_slope();
    return hides(slope) ||
           (slope > 0 && kEps * at_.scales.scaling.firm_curvature * at_.x_size > slope);
  }

  bool is_level() const {
    return problem_.all(
        [](const Operator& op) { return op.traits().constraint || op.traits().linear; });
  }

  void allow_for_zero(bool nonnegative, double proven, double estimate, double rounding) {
    const double value = std::abs(at_.objective());
    // Where the objective is level, any feasible point will do.
    if (at_.objective_slope == 0 && is_level()) {
      verdict_.at_floor = at_.y_size > 0;
      (provable_ ? verdict_.gap : verdict_.estimate) = verdict_.guess = verdict_.uncancelled =
          verdict_.dual = 0;
      return;
    }
    if (value >
        std::min(2 * proven, std::max(estimate, guess_)) + 1e3 * blurred_ + kRoundedZero * rounding)
      return;
    // Slopes that were taken far from x say nothing of its sizes.
    if (!nonnegative && at_.primal > kNearby) return;
    const double nothing = size_of_nothing(
        at_, curved_size_, blurred_ / (kObjectiveTolerance * evidence_.tol) * kRoundedZero);
    const auto lower = [&](double& relative, double error) {
      relative = std::min(relative, ratio(std::max(value, error), nothing));
    };
    verdict_.size = greater(size_, nothing);
    if (nonnegative) rounding = 0;
    lower(verdict_.gap, proven + rounding);
    lower(verdict_.estimate, estimate + rounding);
    lower(verdict_.guess, std::min({guess_, proven, estimate}));
    if (at_.point.is_moved)
      verdict_.primal = std::max(
          {at_.primal, verdict_.violation, std::min(verdict_.primal, ratio(at_.known, nothing))});
    if (!nonnegative) return;
    lower(verdict_.uncancelled, std::min(proven, estimate));
    const double goal = kObjectiveTolerance * evidence_.tol;
    verdict_.at_floor |= at_.value <= goal * nothing && verdict_.dual > goal;
    verdict_.dual = std::min(verdict_.dual, verdict_.error() / kObjectiveTolerance);
  }

  const Evaluation at_;
  const Problem& problem_;
  const Evidence& evidence_;
  bool valued_, provable_;
  double curvature_, curved_size_;
  double own_size_, size_;  // of the objective; with its parts
  double enough_;           // a gap that needs no improving
  double price_ = 0, blur_ = 0, blurred_ = 0, guess_ = kInf;
  Gap gap_;
  Repair repair_;
  Verdict verdict_;
};

}  // namespace

Verdict judge(const Scales& scales, const Point& point, const Evidence& evidence) {
  return Trial(scales, point, evidence).verdict();
}

double objective_at(const Problem& problem, In x) {
  if (!problem.all(&Traits::has_value)) return std::nan("");
  double total = problem.constant;
  for (const Term& term : problem.terms) {
    if (term.op->traits().constraint) continue;
    const Scratch buffer(term.map ? term.map->rows() : 0);
    total += term.op->value(image(term.map, x, buffer));
  }
  return total;
}

}  // namespace psplit
