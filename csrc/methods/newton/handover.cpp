#include "methods/newton/handover.hpp"

#include "kernels/vector.hpp"
#include "methods/newton/newton.hpp"
#include "methods/outlook.hpp"

namespace psplit {
namespace {

constexpr double kExpectedSteps = Newton::kExpectedSteps;

// Newton steps start at once if one costs at most this many iterations of at least this much work.
constexpr double kCheapStep = 16, kLeastCostlyIteration = 1e5;

constexpr Index kSizingIterations = 20;

constexpr double kLeastSecondTry = 2e9;  // half a second, which beats a stall

// After so many doubts about a point with small residuals, any price up to this many times the
// work so far is paid.
constexpr Index kMostDoubts = 2;
constexpr double kPriceOfDoubt = 30;

// Newton steps start once this share of their price has been spent, if what is left looks dearer
// than they are; at the latest, after this many times their price.
constexpr double kEarliestShare = 1.0 / 3, kLatestMultiple = 4;
constexpr double kReviewGrowth = 1.5;  // of the work, from one review to the next

// Below this residual the active set is worth guessing, for so many steps before the barrier.
constexpr double kGoodGuess = 1e-3;
constexpr Index kMostGuesses = 12;

class Handover final : public Method {
 public:
  Handover(std::unique_ptr<Method> method, const Problem& problem, const Scaling& scaling,
           Context& context)
      : method_(std::move(method)),
        problem_(problem),
        context_(context),
        scaling_{scaling.metric, {}, scaling.curvature} {
    std::vector<Addend> addends;
    addends.reserve(problem.terms.size());
    for (const Term& term : problem.terms) addends.emplace_back(term, problem.n);
    const Indices* grid = NormalSystem::grid_of(addends);
    // The floor knows nothing of the fill on a grid. A lone block that is not smooth is often
    // quick.
    hasty_ = !(grid && grid->size() > 1) &&
             (problem.layout->size() > 1 || problem.all(&Traits::has_gradient));
    price_ = kExpectedSteps * (NormalSystem::least_cost(addends, Columns(problem.n)) +
                               3 * problem.cost() + 8 * overhead(problem.n));
    next_review_ = price_ * kEarliestShare / kReviewGrowth;
  }

  std::string_view name() const override { return newton_ ? "Newton" : method_->name(); }

  Progress step(double target) override {
    if (newton_ && (newton_->stuck() || --steps_left_ == 0)) try_next_strategy();
    if (const double worth = std::exchange(urgent_worth_, 0); worth >= price_) start(worth);
    if (!newton_ && outlook_.spent() >= next_review_) review(target);
    if (newton_) return newton_->step();
    const Progress progress = outlook_.step(*method_, target, context_);
    if (!std::isfinite(progress.worst()) && !tried_) return rescue(progress);
    const double spent = outlook_.spent() / static_cast<double>(++iterations_);
    // The duals of constraints need a few iterations to show their size.
    if (iterations_ < (problem_.any(&Traits::constraint) ? kSizingIterations : 1)) return progress;
    if (std::exchange(hasty_, false) && spent > kLeastCostlyIteration &&
        price_ <= kCheapStep * kExpectedSteps * spent && progress.worst() > kGoodGuess)
      urgent_worth_ = kCheapStep * kExpectedSteps * spent;
    return progress;
  }

  void doubt() override {
    if (!newton_ && ++doubts_ == kMostDoubts && !tried_)
      urgent_worth_ = kPriceOfDoubt * context_.work;
  }

  void current(Out x) override { newton_ ? copy(newton_->x(), x) : method_->current(x); }
  void report(Point& point) override { newton_ ? newton_->report(point) : method_->report(point); }
  double steps(Out rho) const override { return method_->steps(rho); }

  Request upcoming() override {
    return newton_ || urgent_worth_ > 0 || outlook_.spent() >= next_review_ ? Request{}
                                                                            : method_->upcoming();
  }

  void save(State& state) const override {
    method_->save(state);
    if (newton_) newton_->save(state);
  }

 private:
  // What is tried in turn, each from where the last one stopped.
  enum class Stage { guess, barrier, dense, envelopes, last_dense, none };

  void review(double target) {
    const double left = outlook_.review(target);
    next_review_ = kReviewGrowth * outlook_.spent();
    const double worth = std::min(outlook_.spent() / kEarliestShare,
                                  std::max(left, outlook_.spent() / kLatestMultiple));
    if (worth >= price_) start(worth);
  }

  // The iterates overflowed, as an exponential loss on raw columns can make them.
  Progress rescue(const Progress& failure) {
    lost_ = true;
    start(kPriceOfDoubt * std::max(price_, context_.work));
    return newton_ ? newton_->step() : failure;
  }

  void start(double worth) {
    const bool good_guess = !lost_ && outlook_.residual() < kGoodGuess && scaling_.curvature > 0;
    began_ = context_.work;
    begin(!problem_.any_is<Conic>() ? Stage::envelopes
          : good_guess              ? Stage::guess
                                    : Stage::barrier,
          worth);
  }

  // False, and nothing is changed, if it would cost more than `worth` in all.
  bool begin(Stage stage, double worth) {
    Point point(problem_);
    if (newton_) newton_->report(point);
    if (!newton_ || !all_finite(point.x) || stage != Stage::envelopes)
      lost_ ? void(point = Point(problem_)) : method_->report(point);
    const bool barrier = stage != Stage::guess && stage != Stage::envelopes;
    const bool dense = stage == Stage::dense || stage == Stage::last_dense;
    auto next = std::make_unique<Newton>(problem_, scaling_, point,
                                         Newton::Strategy{barrier, dense}, context_);
    const double price = kExpectedSteps * next->plan(kLatestMultiple * worth / kExpectedSteps);
    if (!newton_) price_ = std::min(price, kLatestMultiple * worth);
    if (price > kReviewGrowth * worth) return false;
    newton_ = std::move(next);
    tried_dense_ |= newton_->is_dense() && barrier;
    stage_ = stage;
    steps_left_ = stage == Stage::guess ? kMostGuesses : -1;

    tried_ = true;
    context_.used.insert("polish");
    return true;
  }

  void try_next_strategy() {
    const double spent = outlook_.spent() + context_.work - began_;
    next_review_ = kLatestMultiple * spent;
    for (Stage next = stage_;
         (next = static_cast<Stage>(static_cast<int>(next) + 1)) != Stage::none;) {
      const bool dense = next == Stage::dense || next == Stage::last_dense;
      if (dense && (tried_dense_ || newton_->is_dense())) continue;
      const double worth =
          next == Stage::dense
              ? std::max(spent, price_)
              : std::max(kLatestMultiple * std::max(spent, price_), kLeastSecondTry);
      if (begin(next, worth)) return;
    }
    newton_.reset();
    tried_dense_ = false;
  }

  std::unique_ptr<Method> method_;
  const Problem& problem_;
  Context& context_;
  Scaling scaling_;
  std::unique_ptr<Newton> newton_;
  Stage stage_ = Stage::none;
  Index iterations_ = 0, steps_left_ = 0, doubts_ = 0;
  bool hasty_, tried_ = false, tried_dense_ = false, lost_ = false;
  double urgent_worth_ = 0;
  double price_;  // of finishing by Newton steps; a floor until they have been planned
  double next_review_, began_ = 0;
  Outlook outlook_;
};

}  // namespace

std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem& problem,
                                    const Scaling& scaling, Context& context) {
  if (!problem.all(is_second_order) || !context.settings.uses("polish")) return method;
  return std::make_unique<Handover>(std::move(method), problem, scaling, context);
}

}  // namespace psplit
