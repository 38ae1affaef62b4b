// The problems that a solve may hand over to another, whose outcome then stands for its own.
#include "driver/routes.hpp"
#include "driver/solve.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/differenced.hpp"
#include "presolve/presolve.hpp"
#include "problem/cone_balancing.hpp"
#include "problem/restart.hpp"

namespace psplit {
namespace {

constexpr double kRewritingRounding = 1e-13;  // of the objective and its constant

bool is_conclusive(Status status) {
  using enum Status;
  return status == solved || status == infeasible || status == unbounded || status == stopped;
}

bool is_limit(Status status) {
  return status == Status::max_iter || status == Status::time_limit || status == Status::stopped;
}

// The blocks of one problem have no steps in the history of the other.
Vec with_blocks(In history, const Problem& from, const Problem& to) {
  Vec rows;
  for (Index at = 0; at < length(history); at += kHistoryColumns + length(*from.layout)) {
    rows.insert(rows.end(), &history[at], &history[at] + kHistoryColumns);
    rows.insert(rows.end(), to.layout->size(), std::nan(""));
  }
  return rows;
}

}  // namespace

// It has what is left of the limits, and goes on from the counts so far.
Outcome Solve::solve_other(const Problem& other, const Start& start, Settings settings,
                           Workspace& workspace, const std::function<Vec(In)>& restore) const {
  settings.disable.insert("presolve");
  settings.time_limit -= seconds_since(began_);
  settings.max_iter = std::max<Index>(settings.max_iter - k_, 1);
  const Observer observer{observer_.notify ? [&](Snapshot now) {
    const Vec x = restore ? restore(now.x) : Vec();
    now.iteration += k_, now.forward_evals += context_.forward_evals;
    if (restore) now.x = x;
    return observer_.notify(now);
  } : observer_.notify, observer_.every_iteration};
  return Solve(other, start, settings, observer, workspace).run();
}

// The other problem has the same variables and terms, and its answer must meet these constraints.
void Solve::solve_instead(const Problem& other, const Start& start, bool may_balance) {
  ended_ = true;
  Settings rest = settings_;
  if (!may_balance) rest.disable.insert("balancing");
  Workspace workspace;
  Outcome& last = instead_.emplace(solve_other(other, start, rest, workspace));
  const double violation = violation_of_near_miss(*scales_, last.x);
  last.verdict.primal = greater(last.verdict.primal, violation);
  if (last.status == Status::solved && !(violation <= kPromisedViolation * settings_.tol))
    last.status = Status::stalled, last.verdict.violation = violation;
  if (last.status == Status::solved && last.verdict.objective > incumbent_.lowest() &&
      last.verdict.gap > kObjectiveTolerance * settings_.tol)
    last.status = Status::stalled, last.verdict.estimate = kInf;
  last.iterations += k_, last.forward_evals += context_.forward_evals;
  last.ran.insert(last.ran.begin(), outcome_.ran.begin(), outcome_.ran.end());
  last.history.insert(last.history.begin(), outcome_.history.begin(), outcome_.history.end());
  last.time = seconds_since(began_);
}

// Whatever is not an answer to the problem as it was given, such as a certificate, is sought there.
bool Solve::solve_presolved() {
  if (settings_.uses("presolve") && is_quick_as_given({problem_, *context_.scaling, context_}))
    return false;
  const std::unique_ptr<Presolved> presolved = Presolved::of(problem_, settings_);
  if (!presolved) return false;
  Start start = start_;
  start.x = presolved->reduced(start_.x), start.state.z = presolved->reduced(start_.state.z);
  Outcome inner = solve_other(presolved->problem(), start, settings_, context_.workspace,
                              [&](In x) { return presolved->restored(x); });
  ended_ = true, k_ = inner.iterations, context_.forward_evals = inner.forward_evals;
  outcome_.status = inner.status, outcome_.ran = inner.ran, outcome_.method = inner.method;
  outcome_.history = with_blocks(inner.history, presolved->problem(), problem_);
  if (is_limit(inner.status) || inner.status == Status::solved) judge_restored(*presolved, inner);
  if (is_limit(inner.status) || incumbent_.is_solved()) {
    context_.used = std::move(inner.used), context_.used.insert("presolve");
    outcome_.presolve = presolved->summary();
    outcome_.state = std::move(inner.state),
    outcome_.state.z = presolved->restored(outcome_.state.z);
  } else {
    const bool is_near = incumbent_.has_point() && !incumbent_.y.empty();
    solve_instead(problem_, is_near ? start_at(problem_, incumbent_.x, incumbent_.y) : start_,
                  true);
  }
  return true;
}

// The constraints, the objective and the duals are judged as they were given. The bound, or else
// the estimate, is the smaller problem's, less whatever the two objectives differ by.
void Solve::judge_restored(const Presolved& presolved, Outcome& inner) {
  const Verdict& small = inner.verdict;
  if (inner.duals.empty()) inner.duals = Point(presolved.problem()).y;
  Point& point = point_.emplace(problem_);
  point.x = presolved.restored(inner.x), point.y = presolved.restored(point.x, inner.duals);
  point.is_moved = point.is_interior = true;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Scratch a(length(point.p[i]));
    project_domain(*problem_.terms[i].op, image(problem_.terms[i].map, point.x, a), point.p[i]);
  }
  const double drift = std::abs(objective_at(problem_, point.x) - small.objective);
  const double margin = kRewritingRounding * (std::abs(presolved.problem().constant) + small.size);
  verdict_ = judge(*scales_, point,
                   {.tol = settings_.tol,
                    .lower_bound = small.lower_bound - margin - (drift < kInf ? drift : 0)});
  verdict_.gap = lesser(small.gap + ratio(drift, small.size), verdict_.gap);
  verdict_.estimate = small.estimate + ratio(drift, small.size);
  if (inner.status != Status::solved) verdict_.gap = verdict_.estimate = kInf;
  if (std::max(small.primal, small.dual) > settings_.tol) incumbent_.accept_any_duals();
  checked_at_ = k_;
  incumbent_.offer(point, verdict_, settings_.tol == 0 && inner.status == Status::solved);
}

bool Solve::solve_balanced(In x) {
  if (settings_.method != "auto" || !settings_.uses("equilibration") ||
      !settings_.uses("balancing"))
    return false;
  const std::optional<Balanced> balanced = balance_cones(problem_, context_.scaling->metric, x);
  if (!balanced) return false;
  solve_instead(balanced->problem, start_);
  if (!x.empty() && !is_conclusive(instead_->status)) return instead_.reset(), ended_ = false;
  instead_->used.insert("equilibration");
  for (Index i = 0; i < length(instead_->duals); ++i) {
    if (balanced->changes[i])
      balanced->changes[i]->adjoint(Vec(instead_->duals[i]), instead_->duals[i]);
  }
  return true;
}

// A user's operator is probed only once first-order steps have shown themselves slow.
bool Solve::solve_with_differences() {
  if (std::exchange(has_probed_, true) || settings_.method != "auto" || !settings_.uses("polish"))
    return false;
  Problem other = problem_;
  bool is_new = false;
  for (Index i = 0; i < length(other.terms); ++i) {
    OperatorPtr& op = other.terms[i].op;
    if (OperatorPtr found = with_differences(op, point_->p[i], point_->y[i]))
      op = found, is_new = true;
  }
  if (!is_new || !other.all(is_second_order)) return false;
  solve_instead(other, start_at(other, point_->x, point_->y));
  return true;
}

// A start that is far off can leave every method with the wrong scales.
void Solve::solve_cold() {
  const bool has_failed = outcome_.status == Status::stalled || has_overflowed_;
  if (!has_failed || incumbent_.is_solved() || settings_.method != "auto" ||
      count_nonzero(start_.x) == 0 || k_ >= settings_.max_iter)
    return;
  solve_instead(problem_, {});
  if (!is_conclusive(instead_->status)) instead_.reset();
}

}  // namespace psplit
