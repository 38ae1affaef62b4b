#include "driver/solve.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/choose.hpp"

namespace psplit {
namespace {

constexpr double kCostlyWork = 2e8;  // some 50 ms
constexpr Index kCheckpointSpacing = 20;

// Digits that cost next to nothing are taken: up to this much work, for this factor beyond `tol`.
constexpr double kBonusWork = 3e4, kBonusFactor = 1e-3;
constexpr Index kLongestBonus = 100;  // from this length on, even the test for them costs too much

}  // namespace

Solve::Solve(const Problem& problem, const Start& start, const Settings& settings,
             const Observer& observer, Keepsakes* keepsakes)
    : problem_(problem),
      settings_(settings),
      observer_(observer),
      context_{settings, keepsakes},
      test_(problem, context_),
      certificates_(problem, settings, began_),
      point_(problem),
      target_(settings.tol),
      next_checkpoint_(problem.layout->size() > 1 ? 1 : kCheckpointSpacing) {
  require(start.x.empty() || length(start.x) == problem.n, "the start has the wrong length");
  copy(start.x, point_.x);
  guarded([&] {
    check_convexity(0);
    method_ = choose_method(problem, start, context_);
  });
}

template <class Body>
void Solve::guarded(const Body& body) {
  try {
    body();
  } catch (Breakdown& breakdown) {
    outcome_.status = breakdown.status;
    outcome_.reason = std::move(breakdown.reason);
    outcome_.culprits = std::move(breakdown.terms);
    outcome_.x.clear();
    ended_ = true;
  }
}

bool Solve::advance() {
  if (!ended_) guarded([&] { iterate(); });
  return !ended_;
}

Method::Request Solve::upcoming() {
  Method::Request request;
  if (!ended_) guarded([&] { request = method_->upcoming(); });
  return request;
}

void Solve::iterate() {
  poll_interrupt();
  const Progress progress = method_->step(target_);
  count_iteration();
  if (!std::isfinite(progress.worst())) {
    throw Breakdown{Status::numerical_error, "the iterates overflowed or became NaN", {}};
  }
  if (worth_a_look(progress)) look(progress);
  const bool stop = observe(progress);
  if (ended_) return;
  if (stop) return end(Status::stopped);
  if (k_ >= settings_.max_iter) return end(Status::max_iter);
  if (settings_.time_limit < kInf && seconds_since(began_) >= settings_.time_limit)
    end(Status::time_limit);
}

void Solve::count_iteration() {
  ++k_;
  const std::string_view name = method_->name();
  for (auto& [known, count] : outcome_.ran) {
    if (known == name) return void(++count);
  }
  outcome_.ran.emplace_back(name, 1);
}

bool Solve::worth_a_look(const Progress& progress) const {
  if (progress.exact) return true;
  if (settings_.tol == 0) return false;
  if (progress.provisional) return k_ >= 2 * next_checkpoint_ + 500;
  if (bonus_until_ >= 0 && context_.work >= bonus_until_) return true;
  return k_ >= next_checkpoint_ || (progress.worst() <= target_ && k_ >= earliest_look_);
}

void Solve::assess() {
  if (std::exchange(assessed_at_, k_) == k_) return;
  method_->report(point_);
  verdict_ = test_.assess(point_, method_->stiffness());
}

void Solve::look(const Progress& progress) {
  assess();
  const double error = verdict_.error(context_.work > kCostlyWork), tol = settings_.tol;
  if (error <= tol || (progress.exact && (tol == 0 || error <= 1e-9))) {
    if (bonus_until_ < 0)
      bonus_until_ = context_.work * (progress.superlinear ? 1.3 : 1) +
                     (problem_.n < kLongestBonus ? kBonusWork : 0);
    if (error <= best_error_ || outcome_.x.empty()) {
      outcome_.x = point_.x;
      outcome_.duals = point_.y;
      outcome_.verdict = verdict_;
      best_error_ = error;
    }
  }
  const bool accepted = !outcome_.x.empty();
  const double step_cost = context_.work / static_cast<double>(k_);
  const bool affordable = context_.work + step_cost < bonus_until_;
  if (accepted && (!affordable || progress.exact || error <= kBonusFactor * tol))
    return end(Status::solved);

  // Aim for the residual at which the error should pass, if the two fall together.
  const double goal = accepted ? kBonusFactor * tol : tol;
  const bool called = progress.worst() <= target_;
  if (called || !progress.provisional) {
    const double aim = progress.worst() * clip(0.8 * goal / error, 1e-6, 0.8);
    if (called || error < 1e3 * goal)
      target_ = called ? std::max(aim, 1e-3 * progress.worst()) : aim;
  }
  futile_looks_ += called;
  earliest_look_ =
      k_ + (progress.superlinear ? 0 : std::min(futile_looks_ / 4, kCheckpointSpacing));
  next_checkpoint_ = k_ + std::min(k_, std::max(kCheckpointSpacing, k_ / 8));
  if (!accepted) watch_for_trouble(error);
}

void Solve::watch_for_trouble(double error) {
  if (error < 0.99 * best_error_) best_error_ = error, best_at_ = k_;
  if (error < 0.5 * halved_error_) halved_error_ = error, halved_at_ = k_;
  const bool stalled = k_ > 5 * best_at_ + 3000;
  const bool slow = 2 * k_ >= 3 * halved_at_ + 30 || std::abs(verdict_.objective) > 1e100;
  if (stalled || (slow && 2 * k_ >= 3 * examined_at_)) {
    examined_at_ = k_;
    certificates_.examine(point_, test_.scaling(), verdict_.violation > settings_.tol, 200 + k_);
  }
  if (stalled) end(Status::stalled);
}

// Time spent here is left out of the times that it reports.
bool Solve::observe(const Progress& progress) {
  const bool notice = observer_.notify && (observer_.every_iteration || k_ >= next_notice_);
  if (!notice && !settings_.history) return false;
  const double arrived = seconds_since(began_);
  const bool fresh = assessed_at_ == k_;
  const Scratch x(problem_.n);
  fresh ? copy(point_.x, x) : method_->current(x);
  const Snapshot now{k_,
                     context_.forward_evals,
                     x,
                     fresh ? verdict_.primal : progress.primal,
                     fresh ? verdict_.dual : progress.dual,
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

// Beyond what a factorisation can settle, products look for negative curvature: many if they are
// cheap, and otherwise only as many as are asked for.
void Solve::check_convexity(Index products) const {
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    if (!may_be_convex(*term.op, term.op->cost(problem_.size_of(term)) < 5e6 ? 30 : products)) {
      throw Breakdown{Status::numerical_error,
                      "the problem is not convex: the matrix of {} is not positive semidefinite",
                      {i}};
    }
  }
}

void Solve::end(Status status) {
  ended_ = true;
  outcome_.status = outcome_.x.empty() || status == Status::stopped ? status : Status::solved;
  // A short solve has seen too few directions to have noticed a saddle.
  if (outcome_.status == Status::solved && k_ < 12) check_convexity(12);
  if (status == Status::stopped) outcome_.x.clear();
  if (!outcome_.x.empty()) return;
  assess();
  if (status == Status::max_iter && settings_.tol > 0 && verdict_.error(false) <= settings_.tol) {
    outcome_.status = Status::solved;
  }
}

Outcome Solve::finish() {
  if (outcome_.x.empty()) {
    if (assessed_at_ != k_ || !method_) {  // a breakdown: the method may be in mid-step
      const Scratch x(problem_.n);
      if (method_) method_->current(x);
      if (method_ && all_finite(x)) copy(x, point_.x);
      verdict_ = {.objective = objective_at(problem_, point_.x)};
    }
    outcome_.x = std::move(point_.x);
    outcome_.duals = std::move(point_.y);
    outcome_.verdict = verdict_;
  }
  if (method_) method_->save(outcome_.state);
  outcome_.used = std::move(context_.used);
  outcome_.iterations = k_;
  outcome_.forward_evals = context_.forward_evals;
  outcome_.time = seconds_since(began_);
  return std::move(outcome_);
}

}  // namespace psplit
