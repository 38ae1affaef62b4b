#include "driver/solve.hpp"

#include "driver/cold_start.hpp"
#include "driver/routes.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/restart.hpp"

namespace psplit {
namespace {

// A solve has stalled, or with an answer in hand has settled, after this long without a gain of 1%.
constexpr double kLeastSolveGain = 0.99;
constexpr double kRoundedResidual = 10 * kEps;  // below which a gain is luck
constexpr Patience kStalled{5, 3000};
constexpr Patience kSettled{2, 200};
// After this long without halving its residuals, it may have no solution.
constexpr Patience kSlow{1.5, 15};

constexpr Index kProbingIterations = 200;

constexpr double kRunningAway = 4;  // the growth of x from one look for a ray to the next

constexpr double kFairResidual = 500;  // times tol, unless the problem is large

// A gap below this that is falling is cheaper to wait for than to repair.
constexpr double kHopefulGap = 1e-3, kHopefulNewtonGap = 1e-2;

// Beyond what a factorisation can settle, products look for negative curvature.
constexpr double kCheapProduct = 5e6;
constexpr Index kCheapProbes = 30;  // before a solve, if they are that cheap
constexpr Index kLeastProbes = 12;  // after one that was too short to have met it

// Seconds past the time limit at which a step or a check is abandoned halfway.
constexpr double kOverrun = 0.1;
struct OutOfTime {};

}  // namespace

Solve::Solve(const Problem& problem, const Start& start, const Settings& settings,
             const Observer& observer, Workspace& workspace)
    : problem_(problem),
      start_(start),
      settings_(settings),
      observer_(observer),
      context_{settings, workspace},
      incumbent_(settings.tol, is_large(problem) ? kInf : kFairResidual * settings.tol),
      goal_(settings.tol, settings.method != "auto" || !problem.all(&Traits::has_value), problem.n),
      schedule_(pass_cost(problem)),
      trail_(problem),
      gains_(kLeastSolveGain),
      halvings_(0.5) {
  require(start.x.empty() || length(start.x) == problem.n, "the start has the wrong length");
  schedule_.aim_at(settings.tol);
  guarded([&] {
    context_.scaling = std::make_shared<Scaling>(equilibrate(problem));
    scales_.emplace(problem, *context_.scaling);
    if (solve_presolved() || solve_balanced({})) return;
    check_convexity(0);
    if (settings.method == "auto" && count_nonzero(start.x) == 0)
      cold_start_ = cold_start(problem, settings);
    method_ = make_method(
        problem, cold_start_ ? *cold_start_ : start, context_, [this]() -> std::optional<Start> {
          if (!incumbent_.has_point()) return std::nullopt;
          return start_at(problem_, incumbent_.x, incumbent_.y.empty() ? point_->y : incumbent_.y);
        });
  });
}

template <class Body>
void Solve::guarded(const Body& body) {
  std::optional<InterruptScope> deadline;
  if (settings_.time_limit < kInf)
    deadline.emplace([this] {
      if (out_of_time(kOverrun)) throw OutOfTime{};
    });
  try {
    body();
  } catch (const OutOfTime&) {
    if (!std::exchange(ended_, true)) outcome_.status = Status::time_limit;
  } catch (Breakdown& breakdown) {
    outcome_.status = breakdown.status;
    outcome_.reason = std::move(breakdown.reason);
    outcome_.culprits = std::move(breakdown.terms);
    farkas_ = std::move(breakdown.farkas);
    ended_ = true, has_overflowed_ = breakdown.is_overflow;
  } catch (const NearMiss& miss) {
    solve_instead(moved_to_meet(problem_, miss.x), start_);
  }
}

bool Solve::advance() {
  if (ended_) return false;
  poll_interrupt();
  guarded([&] { iterate(); });
  if (ended_ && !instead_) guarded([&] { solve_cold(); });
  return !ended_;
}

SmoothPart::Request Solve::next_evaluation() {
  SmoothPart::Request request;
  if (!ended_ && context_.lockstep)
    guarded([&] { request = context_.lockstep->next_evaluation(); });
  return request;
}

void Solve::iterate() {
  const double before = context_.work;
  progress_ = method_->step(schedule_.target());
  const double work = context_.work;
  step_work_ = work - before;
  if (std::exchange(outcome_.method, method_->name()) != outcome_.method ||
      std::exchange(is_cheap_, Goal::is_cheap(work)) != is_cheap_)
    schedule_.aim_at(goal_.first_target(progress_, work));
  count_iteration();
  if (!std::isfinite(progress_.worst())) {
    if (incumbent_.is_solved()) return void(ended_ = true);
    if (verdict_.primal < kInf) search(effort_to_search(true));
    throw Breakdown{Status::numerical_error, "the iterates overflowed or became NaN", {}, true};
  }
  if (const Out kept = trail_.place_for(k_); !kept.empty() && settings_.tol > 0)
    method_->current(kept);
  const bool is_due = progress_.stuck || progress_.diverges ||
                      work + step_work_ > goal_.deadline() || schedule_.is_due(progress_, k_, work);
  if (progress_.exact || (is_due && settings_.tol > 0)) check();
  if (instead_) return;
  const bool stop = observe();
  if (ended_) return;
  if (stop) return end(Status::stopped);
  if (k_ >= settings_.max_iter) return end(Status::max_iter);
  if (out_of_time()) end(Status::time_limit);
}

bool Solve::out_of_time(double overrun) const {
  return settings_.time_limit < kInf && seconds_since(began_) >= settings_.time_limit + overrun;
}

void Solve::count_iteration() {
  ++k_;
  for (auto& [known, count] : outcome_.ran) {
    if (known == outcome_.method) return void(++count);
  }
  outcome_.ran.emplace_back(outcome_.method, 1);
}

void Solve::check() {
  const double work = context_.work;
  const bool is_last = progress_.exact || progress_.stuck;
  // A barrier's next steps cost less than a repair of its duals, and mostly make that needless.
  const bool is_closing = progress_.has_gap && !is_last && progress_.worst() > settings_.tol;
  judge_point({.effort = is_closing ? 0 : schedule_.repair_effort(work),
               .ripe = goal_.ripe_guess(work),
               .hopeful = is_last
                              ? 0
                              : std::min(progress_.superlinear ? kHopefulNewtonGap : kHopefulGap,
                                         (verdict_.uncancelled < kInf ? verdict_.uncancelled
                                                                      : verdict_.estimate) /
                                             2)});
  goal_.update(incumbent_, progress_, work);
  schedule_.record(progress_, k_, work, goal_.distance(verdict_, work), verdict_.work);
  const double residual = greater(verdict_.worst_residual(), kRoundedResidual);
  gains_.note(k_, residual), halvings_.note(k_, residual);
  // Far enough along a ray, rounding hides its slope. So it is looked for on the way there.
  const double size = point_->x.empty() ? 0 : primal_norm(point_->x, context_.scaling->metric);
  if (size > kRunningAway * searched_size_ && std::exchange(searched_size_, size) > 0) search(0);
  if (incumbent_.is_solved()) {
    // Digits beyond a proof are not worth a second copy of a long x.
    const bool is_enough = problem_.n >= kLongVariable && settings_.method == "auto" &&
                           incumbent_.verdict.gap <= kObjectiveTolerance * settings_.tol;
    if (is_last || is_enough || work + step_work_ > goal_.deadline() || gains_.outlasts(kSettled))
      end(Status::solved);
  } else if ((k_ >= kProbingIterations || progress_.stuck) && solve_with_differences()) {
  } else if (progress_.stuck && !std::exchange(has_been_stuck_, true) &&
             solve_balanced(point_->x)) {
  } else if (gains_.outlasts(kStalled)) {
    end(Status::stalled);
  } else if (progress_.stuck || progress_.diverges || halvings_.outlasts(kSlow)) {
    // With the gap closed, the next method is likelier to mend the rows than a search to refute
    // them.
    const bool is_closed = verdict_.gap <= kObjectiveTolerance * settings_.tol;
    search(effort_to_search(progress_.stuck && !is_closed));
  }
}

void Solve::judge_point(Evidence evidence) {
  if (!point_) point_.emplace(problem_);
  point_->is_balanced = point_->is_interior = point_->is_moved = false, point_->farkas.clear();
  point_->ray.clear(), point_->unsnapped.clear();
  point_->x.resize(problem_.n);
  method_->report(*point_);
  evidence.tol = settings_.tol;
  evidence.lower_bound = incumbent_.lower_bound();
  evidence.too_large = verdict_.too_large;
  const double before = verdict_.worst_residual();
  verdict_ = trail_.judge(*scales_, *point_, evidence);
  // Balanced duals cancel even where they are no subgradients, which only the method can see.
  if (point_->is_interior)
    verdict_.dual = greater(verdict_.dual, progress_.worst() / kFairResidual);
  checked_at_ = k_;
  const bool is_gaining = verdict_.worst_residual() < before;
  incumbent_.offer(*point_, verdict_, progress_.exact, is_gaining && !progress_.stuck && !ended_);
}

// Newton steps find certificates by themselves, until they fail.
double Solve::effort_to_search(bool has_failed) const {
  const bool is_needed = has_failed || !progress_.superlinear;
  return is_needed ? CheckSchedule::search_effort(context_.work, has_failed) : 0;
}

// Throws a Breakdown if it finds a certificate. With no effort, it only looks at the iterates.
void Solve::search(double effort) {
  if (!search_) search_.emplace(*scales_, settings_);
  search_->run(*point_, verdict_, effort);
}

// Time spent here is left out of the times that it reports.
bool Solve::observe() {
  const bool notice = observer_.notify && (observer_.every_iteration || k_ >= next_notice_);
  if (!notice && !settings_.history) return false;
  const double arrived = seconds_since(began_);
  const bool fresh = checked_at_ == k_;
  const Scratch x(problem_.n);
  fresh ? copy(point_->x.empty() ? incumbent_.x : point_->x, x) : method_->current(x);
  const Snapshot now{k_,
                     context_.forward_evals,
                     x,
                     fresh ? verdict_.primal : progress_.primal,
                     fresh ? verdict_.dual : progress_.dual,
                     arrived - watching_time_};
  if (settings_.history) {
    Vec& rows = outcome_.history;
    const Scratch steps(length(*problem_.layout));
    const double gamma = method_->steps(steps);
    rows.insert(rows.end(), {now.time, fresh ? verdict_.objective : objective_at(problem_, x),
                             now.primal, now.dual, static_cast<double>(now.forward_evals), gamma});
    rows.insert(rows.end(), steps.begin(), steps.end());
  }
  const auto decade =
      static_cast<Index>(std::pow(10, std::floor(std::log10(static_cast<double>(k_) + 0.5))));
  next_notice_ = (k_ / decade + 1) * decade;
  const bool stop = notice && observer_.notify(now);
  watching_time_ += seconds_since(began_) - arrived;
  return stop;
}

void Solve::check_convexity(Index products) const {
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    if (!may_be_convex(*term.op, term.op->cost(problem_.size_of(term)) < kCheapProduct
                                     ? kCheapProbes
                                     : products)) {
      throw Breakdown{Status::numerical_error,
                      "the problem is not convex: the matrix of {} is not positive semidefinite",
                      {i}};
    }
  }
}

void Solve::end(Status status) {
  ended_ = true;
  outcome_.status = status;
  // Whoever stops a solve, or runs a published method, is given the point at which it stands.
  if (status == Status::stopped || (settings_.method != "auto" && !incumbent_.is_solved()))
    incumbent_.forget(), checked_at_ = -1;
  if (status == Status::stalled) incumbent_.accept_any_duals();
  const bool thorough =
      settings_.tol > 0 && (status == Status::max_iter || status == Status::stalled);
  if (!incumbent_.is_solved() && (thorough || checked_at_ != k_ || !incumbent_.has_point()))
    judge_point({.effort = thorough ? CheckSchedule(0).repair_effort(context_.work) : 0});
  if (incumbent_.is_solved()) {
    if (k_ < kLeastProbes) check_convexity(kLeastProbes);
  } else if (status == Status::stalled) {
    search(effort_to_search(true));
  }
}

// After an interrupt or a breakdown, the method's own residuals stand in for a check.
void Solve::offer_unchecked_point() {
  Point last;
  last.x = zeros(problem_.n);
  const bool has_stepped = method_ && k_ > 0;
  if (has_stepped) method_->current(last.x);
  if (!has_stepped || !all_finite(last.x)) {
    if (incumbent_.has_point()) return;
    start_.x.empty() ? fill(last.x, 0) : copy(start_.x, last.x);
  }
  Verdict verdict{.objective = objective_at(problem_, last.x)};
  if (k_ > 0 && std::isfinite(progress_.worst()))
    verdict.violation = verdict.primal = progress_.primal, verdict.dual = progress_.dual;
  incumbent_.offer(last, verdict);
}

// A proof may have used other duals, but the user is promised the gradients at x.
void Solve::take_gradients_at_x() {
  for (Index i = 0; !problem_.verbatim && i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    if (!term.op->traits().has_gradient || term.op->traits().opaque) continue;
    const Scratch buffer(problem_.size_of(term));
    term.op->gradient(image(term.map, incumbent_.x, buffer), incumbent_.y[i]);
  }
}

// A reduction's certificate, which has other lengths, says nothing of the whole.
void Solve::take_certificate() {
  outcome_.duals.clear();
  for (const Term& term : problem_.terms) outcome_.duals.push_back(zeros(problem_.size_of(term)));
  for (Index k = 0; k < length(farkas_); ++k) {
    Vec& y = outcome_.duals[outcome_.culprits[k]];
    if (y.size() == farkas_[k].size()) y = std::move(farkas_[k]);
  }
}

Outcome Solve::finish() {
  if (instead_) return std::move(*instead_);
  const bool solved =
      incumbent_.is_solved() && outcome_.status != Status::stopped && outcome_.reason.empty();
  if (!solved && (checked_at_ != k_ || !incumbent_.has_point())) offer_unchecked_point();
  if (point_ && (incumbent_.y.empty() || outcome_.status == Status::infeasible))
    incumbent_.y = std::move(point_->y);
  if (solved) {
    outcome_.status = Status::solved;
    if (incumbent_.verdict.at_floor && !problem_.verbatim) {
      for (Vec& y : incumbent_.y) fill(y, 0);
    }
    if (incumbent_.verdict.primal > 0 || context_.used.contains("polish")) take_gradients_at_x();
  }
  point_.reset();
  outcome_.x = std::move(incumbent_.x);
  outcome_.duals = std::move(incumbent_.y);
  if (!farkas_.empty()) take_certificate();
  outcome_.verdict = incumbent_.verdict;
  outcome_.verdict.lower_bound =
      outcome_.status == Status::numerical_error ? -kInf : incumbent_.lower_bound();
  if (method_) method_->save(outcome_.state);
  // The last in the list is the one that finished, which a warm start goes back to.
  std::ranges::stable_partition(outcome_.ran,
                                [&](const auto& ran) { return ran.first != outcome_.method; });
  outcome_.used = std::move(context_.used);
  outcome_.iterations = k_;
  outcome_.tol = settings_.tol;
  outcome_.forward_evals = context_.forward_evals;
  outcome_.time = seconds_since(began_);
  return std::move(outcome_);
}

}  // namespace psplit
