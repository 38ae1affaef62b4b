// The problems that a solve may hand over to another, whose outcome then stands for its own.
#include "driver/solve.hpp"
#include "kernels/vector.hpp"
#include "operators/differenced.hpp"
#include "problem/cone_balancing.hpp"
#include "problem/restart.hpp"

namespace psplit {
namespace {

bool is_conclusive(Status status) {
  using enum Status;
  return status == solved || status == infeasible || status == unbounded || status == stopped;
}

}  // namespace

// The other problem has the same variables and terms, and its answer must meet these constraints.
void Solve::solve_instead(const Problem& other, const Start& start) {
  ended_ = true;
  Settings rest = settings_;
  rest.disable.insert("balancing");
  rest.time_limit -= seconds_since(began_), rest.max_iter = std::max<Index>(rest.max_iter - k_, 1);
  const Observer observer{observer_.notify ? [&](Snapshot now) {
    now.iteration += k_, now.forward_evals += context_.forward_evals;
    return observer_.notify(now);
  } : observer_.notify, observer_.every_iteration};
  Workspace workspace;
  Outcome& last = instead_.emplace(Solve(other, start, rest, observer, workspace).run());
  const double violation = violation_of_near_miss(*scales_, last.x);
  last.verdict.primal = greater(last.verdict.primal, violation);
  if (last.status == Status::solved && !(violation <= kPromisedViolation * settings_.tol))
    last.status = Status::stalled, last.verdict.violation = violation;
  last.iterations += k_, last.forward_evals += context_.forward_evals;
  last.ran.insert(last.ran.begin(), outcome_.ran.begin(), outcome_.ran.end());
  last.history.insert(last.history.begin(), outcome_.history.begin(), outcome_.history.end());
  last.time = seconds_since(began_);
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
