#include "driver/scheduler.hpp"

#include "kernels/vector.hpp"

namespace psplit {
namespace {

// A slow rate counts against a method once it has run for so many passes, and for this share of
// what the next is dearer by.
constexpr double kLeastEvidence = 20;
constexpr double kEvidenceShare = 0.25;
constexpr double kReviewGrowth = 1.5;  // of the work, from one review to the next

// A method that was left is priced at this many times all that has been spent, so that turns
// double.
constexpr double kReturnPrice = 4;

constexpr double kPricedTol = 1e-6;  // for which the rows state their prices

constexpr double kSetupShare =
    0.3;                           // of a reduction's set-up: the least price of a gamble inside it
constexpr double kLoserPrice = 3;  // times its own, for a row before the one that a start names

// When a method is stuck, another is worth this many times the work so far, and at least this.
constexpr double kRescueWorth = 30;
constexpr double kLeastRescueWorth = 2e9;

// A residual that is below tol and falls no more has nothing left to tell the checks.
constexpr Patience kSpentPatience{1.2, 20};

}  // namespace

Scheduler::Scheduler(std::span<const Route> table, const Task& task, const Start& start, Best best)
    : table_(table), task_(task), start_(start), best_(std::move(best)) {
  prices_.reserve(table.size());
  for (const Route& route : table) prices_.push_back(route.price(task));
  const double tol = task.context.settings.tol;
  const double digits = tol > 0 ? greater(std::log(tol) / std::log(kPricedTol), 1) : 1;
  const auto winner = std::ranges::find(table, start.method, &Route::name);
  for (Index row = 0; row < length(table); ++row) {
    const Route::Kind kind = table[row].kind;
    // Their work grows with the digits that are asked for, as that of Newton steps hardly does.
    if (kind == Route::Kind::first_order) prices_[row] *= digits;
    // These were tried, or passed over, on a problem like this.
    if (kind == Route::Kind::first_order && winner != table.end() && row < winner - table.begin())
      prices_[row] *= kLoserPrice;
    // A sure method that adds little to the set-up is not worth a gamble.
    if (kind != Route::Kind::second_order)
      prices_[row] = std::max(prices_[row], kSetupShare * task.setup);
  }
  move_on(0, kInf, {});
}

Progress Scheduler::step(double target) try {
  if (run_.is_stuck) {
    const Index left = row_;
    const bool is_for_good = run_.gives_way;
    recover(false);
    if (is_for_good && row_ != left) prices_[left] = kInf;
    if (!run_.can_go_on) return {.primal = kInf};
  } else if (run_.spent >= run_.next_review) {
    review(target);
  }
  Progress progress = step_method(target);
  while (!std::isfinite(progress.worst())) {
    const Index failed = row_;
    recover(true);
    if (row_ == failed) break;
    progress = step_method(target);
  }
  return progress;
} catch (const Breakdown& breakdown) {
  if (!breakdown.is_overflow) throw;
  const Index failed = row_;
  recover(true);
  if (row_ == failed) throw;
  return step(target);
}

Progress Scheduler::step_method(double target) {
  const double before = task_.context.work;
  Progress progress = method_->step(target);
  run_.spent += task_.context.work - before, spent_ += task_.context.work - before;
  run_.gives_way = std::exchange(progress.gives_way, false);
  run_.can_go_on = !progress.stuck && !run_.gives_way;
  if (!progress.provisional) {
    if (!progress.superlinear) run_.least = std::min(run_.least, progress.worst());
    run_.plateau.note(progress.worst());
    progress.stuck |=
        progress.worst() <= task_.context.settings.tol && run_.plateau.outlasts(kSpentPatience);
  }
  run_.is_stuck = progress.stuck || run_.gives_way;
  return progress;
}

// The work that is left follows from the rate since the last review, if there is one.
void Scheduler::review(double target) {
  double left = 0;
  if (run_.least < kInf) {
    const double gain = std::log(run_.reviewed / run_.least);
    const double needed = std::log(run_.least / std::max(target, kEps));
    left = gain > 0 ? (run_.spent - run_.reviewed_at) * needed / gain : kInf;
    run_.reviewed = std::exchange(run_.least, kInf), run_.reviewed_at = run_.spent;
  }
  if (run_.spent < kLeastEvidence * pass_cost(task_.problem)) left = 0;
  const double worth = clip(left, run_.spent, run_.spent / kEvidenceShare + prices_[row_]);
  if (!move_on(row_ + 1, worth, [this] { return own_point(); })) plan_review();
}

// The first review only sets the level from which the second measures a rate.
void Scheduler::plan_review() {
  run_.next_review = kInf;
  for (const double price : std::span(prices_).subspan(row_ + 1)) {
    const double next =
        std::max(kReviewGrowth * run_.spent, std::max(kEvidenceShare * (price - prices_[row_]),
                                                      kLeastEvidence * pass_cost(task_.problem)) /
                                                 kReviewGrowth);
    run_.next_review = std::min({run_.next_review, next, price > run_.spent ? price : kInf});
  }
}

// Any other row may take over, from the best point. One that diverged never runs again.
void Scheduler::recover(bool has_diverged) {
  const auto find_start = [&] {
    if (std::optional<Start> best = best_ ? best_() : std::nullopt) return std::move(*best);
    Start own = has_diverged ? start_ : own_point();
    return all_finite(own.x) ? own : start_;
  };
  const Index failed = row_;
  if (has_diverged) run_.reviewed = 1;
  if (!run_.can_go_on && prices_[0] < kInf) prices_[0] = std::min(prices_[0], kLeastRescueWorth);
  move_on(0, std::max(kRescueWorth * task_.context.work, kLeastRescueWorth), find_start);
  if (has_diverged) prices_[failed] = kInf;
  run_.is_stuck = false, run_.plateau = Plateau(kLeastGain);
}

// Asks the rows from the cheapest up. One that turns out dearer than the next keeps its true price.
bool Scheduler::move_on(Index first_row, double worth, const std::function<Start()>& find_start) {
  Context& context = task_.context;
  if (method_ && run_.can_go_on) worth = std::min(worth, context.work_limit - context.work);
  std::optional<Start> found;
  Rows passed;
  if (method_) passed.set(row_);
  for (Index row; (row = cheapest(first_row, passed)) >= 0 && prices_[row] <= worth;) {
    if (find_start && !found) found = find_start();
    const double wanted = std::min(worth, price_of(cheapest(first_row, Rows(passed).set(row))));
    const Offer offer = table_[row].offer(task_, {found ? *found : start_, run_.reviewed, wanted});
    if (offer.price > kOfferSlack * wanted) {
      prices_[row] = offer.price;
    } else if (!offer.accept) {
      passed.set(row);
    } else {
      if (method_) prices_[row_] = std::max(prices_[row_], kReturnPrice * spent_);
      if (method_) keep_steps();
      if (std::exchange(method_, nullptr)) context.workspace.clear();
      method_ = offer.accept(), row_ = row, run_ = {};
      plan_review();
      return true;
    }
  }
  return false;
}

// Negative if no row is left that applies.
Index Scheduler::cheapest(Index first_row, Rows passed) const {
  Index best = -1;
  for (Index row = first_row; row < length(prices_); ++row) {
    if (!passed[row] && prices_[row] < price_of(best)) best = row;
  }
  return best;
}

Start Scheduler::own_point() {
  Start start{.x = Vec(task_.problem.n)};
  method_->current(start.x);
  method_->save(start.state);
  start.state.z = start.x;
  return start;
}

// An interrupt or an overflow may have come while one method was replacing another.
double Scheduler::steps(Out rho) const {
  return method_ ? method_->steps(rho) : Method::steps(rho);
}

void Scheduler::current(Out x) { method_ ? method_->current(x) : fill(x, std::nan("")); }

void Scheduler::save(State& state) const {
  if (method_) method_->save(state);
  if (state.steps.empty()) state.steps = steps_;
}

// Newton's methods have no step for a block, so the state reports those of the method before.
void Scheduler::keep_steps() {
  Vec steps(task_.problem.layout->size());
  method_->steps(steps);
  if (all_finite(steps)) steps_ = std::move(steps);
}

}  // namespace psplit
