// A solve ends no sooner than its promise is shown to hold. While digits are cheap it goes on to
// residuals of tol; once they are dear, the promise is enough.
#include "driver/referee.hpp"

#include "kernels/vector.hpp"
#include "stopping/exact_features.hpp"

namespace psplit {
namespace {

constexpr double kCostlyWork = 2e8;  // some 50 ms

// A tight gap would leave the error at the very edge of the promise, so it aims at this times tol.
constexpr double kTightGap = 9.9;
constexpr double kTightSlack = 1.5;  // a look that comes early costs less than a Newton step
// In multiples of tol, the guess at which a cheap solve has its usual accuracy.
constexpr double kUsualGuess = 5;
// The same for the residuals of a costly solve that is held to them: they lag under slow
// convergence.
constexpr double kCostlyResidual = 15;

// With the promise kept, the work may still grow by the first factor for a gap that is tight or
// beside parts that cancel, and by the second for a bound that lags by no more than the third.
constexpr double kPatience = 4, kPatienceForProof = 1.5, kHopefulLag = 4;

// Digits that cost next to nothing are taken: up to this much work, for this factor beyond tol.
constexpr double kBonusWork = 3e4, kBonusFactor = 1e-3, kNewtonBonus = 1.2;
constexpr Index kLongestBonus = 100;  // from this length on, even the test for them costs too much

// A repair of the duals may take as much work as the solve so far, and at least this. The next
// waits for this many times what it took, and for this growth of the whole.
constexpr double kLeastEffort = 2e7, kRepairSpacing = 2, kRepairGrowth = 1.08;

// A gap that is falling and within this many times tol is cheaper to wait for than to repair.
constexpr double kHopefulGap = 1e3;
constexpr double kCostlyHopefulGap = 1e-2;  // the same for a costly solve, whatever its tol
constexpr double kClosing = 0.9;            // of the gap at the last look

constexpr double kRoundedViolation = 1e-14;
constexpr double kRefutingFall = 10;   // of the objective, in multiples of its estimated error
constexpr double kFairResidual = 500;  // times tol

constexpr Index kCheckpointSpacing = 20, kCostlySpacing = 8, kCheckpointGrowth = 8;
// A costly solve waits longer the further it is from its goal: at this factor, as long again.
constexpr double kFarFromGoal = 1e4;
// An iteration of this much work is not looked at among the first so many, above this residual.
constexpr double kDearIteration = 5e6, kHopelessResidual = 1e-2;
// While Newton steps cut their residual by this factor, and above the second, the next is cheaper
// than a repair of duals that already prove a gap below the third.
constexpr double kBriskGain = 4, kLeastBrisk = 1e-11, kBriskGap = 0.3;

constexpr Index kProvisionalGrace = 500;  // iterations on a part of the problem without a look

// Iterations without a gain of 1%, beyond a multiple of those before, after which nothing more is
// expected: before the promise is kept, and after.
constexpr Index kStallAfter = 3000, kStallMultiple = 5, kSettledAfter = 200, kSettledMultiple = 2;
constexpr Index kSlowAfter = 15;  // the same for a gain of half, with a multiple of 3 / 2

// From this length, a solve whose gap is tight keeps no copy of an earlier point: the gap needs no
// drift, and later points keep the promise too.
constexpr Index kLargeVariable = 100'000;

constexpr double kNearOrigin = 1e-2;    // of the largest x so far
constexpr double kRunaway = 1e100;      // an objective on its way to overflowing
constexpr double kRoundedExact = 1e-9;  // the tol that a point with pi = 0 is held to at the least

}  // namespace

Referee::Referee(const Scales& scales, Context& context)
    : point(scales.problem),
      scales_(scales),
      context_(context),
      tol_(context.settings.tol),
      target_(tol_),
      next_checkpoint_(scales.problem.layout->size() > 1 ? 1 : kCheckpointSpacing) {}

bool Referee::is_large() const { return scales_.problem.n >= kLargeVariable; }
bool Referee::costly() const { return context_.work > kCostlyWork; }

// The published methods are held to their residuals, and so is a problem with no objective.
bool Referee::promise_is_enough() const {
  return costly() && context_.settings.method == "auto" && scales_.problem.all(&Traits::has_value);
}

bool Referee::wants_a_look(Index k, const Progress& progress) {
  if (progress.exact) return true;
  if (tol_ == 0) return false;
  brisk_ = progress.superlinear && costly() && progress.worst() > kLeastBrisk &&
           kBriskGain * progress.worst() < last_residual_;
  last_residual_ = progress.worst();
  const bool changed =
      std::exchange(was_superlinear_, progress.superlinear) != progress.superlinear;
  if (changed || (costly() && !std::exchange(was_costly_, true))) {
    target_ = (costly() ? kObjectiveTolerance : 1) * tol_;
    earliest_look_ = futile_looks_ = 0;
    next_repair_ = context_.work;
    if (changed) next_checkpoint_ = k + kCheckpointSpacing;
  }
  if (progress.provisional) return k >= 2 * next_checkpoint_ + kProvisionalGrace;
  if (bonus_until_ >= 0 && context_.work >= bonus_until_) return true;
  if (k < kCheckpointSpacing && progress.worst() > std::max(kHopelessResidual, target_) &&
      context_.work > kDearIteration * static_cast<double>(k))
    return false;
  return k >= next_checkpoint_ || (progress.worst() <= target_ && k >= earliest_look_);
}

void Referee::judge_point(Method& method, Evidence evidence) {
  const Problem& problem = scales_.problem;
  evidence.lower_bound = verdict.lower_bound;
  evidence.earlier = earlier_;
  evidence.too_large = verdict.too_large;
  method.report(point);
  const double size = primal_norm(point.x, scales_.scaling.metric);
  peak_ = std::max(peak_, size);
  // The paper's own form returns x as it is, so it must have come all the way.
  if (size <= (problem.verbatim ? tol_ : kNearOrigin) * peak_) {
    const Vec given = point.x;
    if (move_to_origin(scales_, tol_, point)) {
      verdict = judge(scales_, point, evidence);
      if (problem.verbatim) verdict.objective = objective_at(problem, point.x = given);
      if (verdict.is_within(tol_)) return;
      method.report(point);
    }
  }
  if (problem.layout->size() > 1 && !problem.verbatim) snap(problem, point);
  verdict = judge(scales_, point, evidence);
}

// How many times too large the errors are, for a solve of the present cost to end.
double Referee::shortfall() const {
  const double goal = kObjectiveTolerance * tol_;
  const double promise =
      std::max(verdict.violation / (kConstraintTolerance * tol_),
               (verdict.error() < kInf ? verdict.error() : verdict.guess) / goal);
  const double uncancelled = verdict.uncancelled < kInf ? verdict.uncancelled
                             : verdict.error() < kInf   ? verdict.error()
                                                        : verdict.guess;
  const double sharp =
      std::min(uncancelled,
               verdict.gap > goal && verdict.estimate <= goal ? verdict.estimate : kInf) /
      (verdict.tight ? kTightGap * tol_ : goal);
  const double residual = std::max(verdict.primal, verdict.dual) / (costly() ? kCostlyResidual : 1);
  const double usual =
      promise_is_enough() ? 0 : std::max(residual, verdict.guess / kUsualGuess) / tol_;
  return std::isnan(promise + sharp + usual) ? kInf : std::max({promise, sharp, usual});
}

// A proof may rest on repaired duals, but the user gets those of the point.
bool Referee::has_fair_duals() const {
  return costly() || std::max(verdict.primal, verdict.dual) <= kFairResidual * tol_;
}

// A verdict knows one point. What other points have shown can overrule it, or the answer.
void Referee::weigh_history() {
  const double goal = kObjectiveTolerance * tol_, size = std::abs(verdict.objective);
  // Constraints at a narrow angle make a small violation dear, and stay at that angle.
  if (verdict.narrow)
    narrow_ = {verdict.violation * goal / verdict.error(), verdict.objective + goal * size};
  const auto is_down_the_wedge = [&](const Verdict& judged) {
    return judged.violation > std::max(narrow_.violation, kRoundedViolation) &&
           judged.objective < narrow_.objective;
  };
  // A bound takes a remainder for rounding, which far enough along a weak direction it may not be.
  if (verdict.violation <= kRoundedViolation &&
      verdict.objective < verdict.lower_bound - (goal + verdict.rounding) * size)
    verdict.lower_bound = -kInf;
  const Verdict& held = answer.verdict;
  if (!answer.x.empty() && !costly() && held.gap > goal && held.gap < 1 &&
      verdict.violation <= kRoundedExact) {
    const double fall = held.objective - verdict.objective;
    estimates_refuted_ |= fall > std::max(kRefutingFall * held.estimate, tol_) * size;
  }
  const bool below_bound = held.violation > 0 && verdict.lower_bound != 0 &&
                           verdict.lower_bound > held.objective + goal * size;
  if (!answer.x.empty() &&
      (below_bound || is_down_the_wedge(held) || (estimates_refuted_ && held.gap > goal)))
    answer = {};
  if (estimates_refuted_) verdict.estimate = kInf;
  if (is_down_the_wedge(verdict) && verdict.error() <= goal) verdict.gap = verdict.estimate = kInf;
}

bool Referee::is_finished(Index k, const Progress& progress, double shortfall) {
  const double work = context_.work;
  if (progress.exact || k > kSettledMultiple * best_at_ + kSettledAfter) return true;
  if (answer_shortfall_ > 1)
    return promise_is_enough() && work > std::max(kPatience * accepted_work_, kCostlyWork);
  const double lag = answer.verdict.gap / (kObjectiveTolerance * tol_);
  if (lag > 1 && answer.verdict.lower_bound > -kInf && (!costly() || lag < kHopefulLag) &&
      work < kPatienceForProof * accepted_work_)
    return false;
  if (bonus_until_ < 0) {
    bonus_until_ = work * (progress.superlinear && !costly() ? kNewtonBonus : 1) +
                   (scales_.problem.n < kLongestBonus ? kBonusWork : 0);
  }
  return shortfall <= kBonusFactor || work * (1 + 1 / static_cast<double>(k)) >= bonus_until_;
}

void Referee::drop_answer() {
  if (std::exchange(lent_, false)) point.x = std::move(answer.x), point.y = std::move(answer.y);
  answer = {};
}

double Referee::hopeful_gap() const {
  if (brisk_) return kBriskGap;
  // Between several blocks the gap of a large problem falls too slowly.
  if (costly() && scales_.problem.layout->size() > 1) return 0;
  return std::min(costly() ? kCostlyHopefulGap : kHopefulGap * tol_, verdict.uncancelled / 2);
}

Referee::Call Referee::look(Index k, const Progress& progress, Method& method) {
  const bool lent = lent_;
  if (lent) drop_answer();
  const double gap_before = verdict.gap, violation_before = verdict.violation;
  const bool may_repair = context_.work >= next_repair_ || progress.exact;
  const double ripe = (promise_is_enough() ? kObjectiveTolerance : kUsualGuess) * tol_;
  judge_point(method, {.tol = tol_,
                       .effort = may_repair ? std::max(kLeastEffort, context_.work) : 0,
                       .ripe = ripe,
                       .hopeful = progress.exact ? 0 : hopeful_gap()});
  judged_at_ = k;  // not sooner: a time limit may cut the look short
  repaired_ |= verdict.work > 0;
  if (verdict.work > 0)
    next_repair_ = std::max(kRepairGrowth * context_.work,
                            context_.work + kRepairSpacing * verdict.work * costly());
  remember(k);
  weigh_history();
  const double missing = shortfall();
  if ((verdict.is_within(progress.exact ? std::max(tol_, kRoundedExact) : tol_) &&
       (has_fair_duals() || progress.exact)) ||
      (progress.exact && tol_ == 0)) {
    if (answer.x.empty() && !lent) accepted_work_ = context_.work;
    const bool newly_proven = verdict.gap <= kObjectiveTolerance * tol_ &&
                              !(answer.verdict.gap <= kObjectiveTolerance * tol_) && missing <= 1;
    if (missing <= answer_shortfall_ || promise_is_enough() || newly_proven || answer.x.empty()) {
      if ((lent_ = verdict.tight && is_large() && answer.x.empty())) {
        answer = {std::move(point.x), std::move(point.y), verdict};
      } else {
        answer.x = point.x, answer.y = point.y, answer.verdict = verdict;
      }
      answer_shortfall_ = missing;
    }
  }
  const double residual = std::max({verdict.primal, verdict.dual, verdict.guess});
  if (residual < 0.99 * best_) best_ = residual, best_at_ = k;
  if (residual < 0.5 * halved_) halved_ = residual, halved_at_ = k;
  if (!answer.x.empty() && is_finished(k, progress, missing)) return Call::solved;
  // A small gap or a violation that still falls will close for less than a doubt makes the method
  // pay.
  const bool mending = verdict.violation > kConstraintTolerance * tol_ &&
                       verdict.violation < kClosing * violation_before;
  const bool closing =
      costly() && (mending || verdict.gap < kHopefulLag * kObjectiveTolerance * tol_ ||
                   verdict.gap < std::min(kCostlyHopefulGap, kClosing * gap_before));
  if (answer.x.empty() && progress.worst() <= tol_ && !progress.provisional && !closing)
    method.doubt();
  schedule(k, progress, missing);
  if (!answer.x.empty()) return Call::go_on;
  if (k > kStallMultiple * best_at_ + kStallAfter) return Call::stalled;
  return 2 * k >= 3 * halved_at_ + 2 * kSlowAfter || std::abs(verdict.objective) > kRunaway
             ? Call::slow
             : Call::go_on;
}

// Aims for the residual at which the errors should pass, if they all fall together.
void Referee::schedule(Index k, const Progress& progress, double shortfall) {
  const double goal = bonus_until_ >= 0 ? kBonusFactor : 1;
  const bool called = progress.worst() <= target_;
  // Until a repair has been tried, the gap says less than the guess of how far there is to go.
  if (const double unripe =
          std::max(verdict.guess / kObjectiveTolerance, verdict.violation / kConstraintTolerance) /
          tol_;
      promise_is_enough() && !repaired_ && unripe > 1)
    shortfall = std::min(shortfall, unripe);
  if (!progress.superlinear && (called || !progress.provisional)) {
    const double aim =
        progress.worst() * clip(0.8 * goal / shortfall, 1e-6, shortfall > goal ? 0.8 : 0.3);
    if (called || shortfall < 1e3 * goal)
      target_ = called ? std::max(aim, 1e-3 * progress.worst()) : aim;
  }
  // Newton's residual holds its gap, so a tight one says when to look again.
  if (progress.superlinear && costly() && verdict.tight && !answer.x.empty() && shortfall > 1)
    target_ = kTightSlack * progress.worst() / shortfall;
  futile_looks_ += called;
  earliest_look_ = k + std::min(futile_looks_ / (progress.superlinear ? 8 : 4), kCheckpointSpacing);
  const double far = std::min(verdict.error(), verdict.guess) / (kObjectiveTolerance * tol_);
  const double share = costly() && far > 1 ? std::log(far) / std::log(kFarFromGoal) : 0;
  const auto wait = static_cast<Index>(lesser(share, 1) * static_cast<double>(k));
  next_checkpoint_ = k + std::min(k, std::max({costly() ? kCostlySpacing : kCheckpointSpacing,
                                               k / kCheckpointGrowth, wait}));
}

// Keeps an x from between a half and two thirds of the way here.
void Referee::remember(Index k) {
  if (!costly() || (verdict.tight && is_large()) || 5 * k < 7 * remembered_at_) return;
  earlier_.swap(recent_);
  recent_ = point.x;
  remembered_at_ = k;
}

void Referee::last_look(Index k, Method& method, bool thorough, bool stalled) {
  if (judged_at_ == k && !thorough) return;
  const double effort = thorough ? std::max(kLeastEffort, context_.work) : 0;
  judge_point(method, {.tol = tol_, .effort = effort});
  judged_at_ = k;
  weigh_history();
  if (thorough && verdict.is_within(tol_) && (stalled || has_fair_duals()) && answer.x.empty())
    answer = {point.x, point.y, verdict};
}

}  // namespace psplit
