#include "driver/handover.hpp"

#include "driver/outlook.hpp"
#include "driver/strategies.hpp"
#include "kernels/vector.hpp"
#include "methods/chambolle_pock/chambolle_pock.hpp"

namespace psplit {
namespace {

// Newton steps start early if one costs at most this many iterations of at least this much work.
constexpr double kCheapStep = 16, kLeastCostlyIteration = 1e5;
constexpr Index kSizingIterations = 20;  // in which the duals of constraints show their size

// After so many doubts about a point with small residuals, any price up to this many times the
// work so far is paid.
constexpr Index kMostDoubts = 2;
constexpr double kPriceOfDoubt = 30;

// Newton steps start once this share of their price has been spent, if what is left looks dearer
// than they are; at the latest, after this many times their price.
constexpr double kEarliestShare = 1.0 / 3, kLatestMultiple = 4;
constexpr double kReviewGrowth = 1.5;  // of the work, from one review to the next

constexpr double kGoodGuess = 1e-3;  // a residual below which the active set is worth guessing

// Such a loss, as Huber's of a gradient, has too many pieces to guess, and a dear factor.
bool is_pieced_on_a_grid(const Term& term) {
  const Indices* grid = grid_of(term.map);
  return grid && grid->size() > 1 && term.op->as<Conic>();
}

class Handover final : public Method {
 public:
  Handover(std::unique_ptr<Method> method, const Problem& problem, const Scaling& scaling,
           Context& context)
      : method_(std::move(method)),
        problem_(problem),
        context_(context),
        newton_(
            problem, scaling, [this](Point& point) { find_origin(point); }, context),
        price_(Newton::kExpectedSteps * Newton::least_step_cost(problem)),
        next_review_(price_ * kEarliestShare / kReviewGrowth) {
    // A lone block that is not smooth is often quick.
    if (problem.layout->size() > 1 || (problem.all(&Traits::has_gradient) &&
                                       std::ranges::none_of(problem.terms, is_pieced_on_a_grid)))
      early_at_ = problem.any(&Traits::constraint) ? kSizingIterations : 1;
  }

  Handover(FirstOrder make, const Problem& problem, const Scaling& scaling, const Start& start,
           Context& context)
      : Handover(nullptr, problem, scaling, context) {
    make_ = std::move(make);
    // Constraints are worth sizing by iterations that need no factor, which may also finish.
    const bool sizes = early_at_ > 1 && suits_chambolle_pock(problem);
    if (early_at_ > 0 && !sizes && start.x.empty()) start_if_cheap(pass_cost(problem));
    if (!newton_.running()) method_ = make_(start);
  }

  std::string_view name() const override { return newton_.running() ? "Newton" : method_->name(); }

  Progress step(double target) override {
    if (newton_.running()) {
      const double spent = outlook_.spent() + context_.work - began_;
      newton_.move_on_if_stuck(std::max(spent, price_));
      next_review_ = kLatestMultiple * spent;
    } else if (is_due()) {
      review(target);
    }
    if (newton_.running()) return newton_.running()->step();
    if (!method_) method_ = make_({});
    const Progress progress = outlook_.step(*method_, target, context_);
    if (++iterations_ == early_at_ / 2) halfway_ = progress.worst();
    if (iterations_ == early_at_ && is_quick(progress.worst(), target)) early_at_ = -1;
    return std::isfinite(progress.worst()) || began_ >= 0 ? progress : rescue(progress);
  }

  void doubt() override { doubts_ += began_ < 0; }

  void current(Out x) override {
    if (newton_.running()) return copy(newton_.running()->x(), x);
    method_ ? method_->current(x) : fill(x, std::nan(""));
  }
  void report(Point& point) override {
    newton_.running() ? newton_.running()->report(point) : method_->report(point);
  }
  double steps(Out rho) const override {
    return method_ ? method_->steps(rho) : (fill(rho, std::nan("")), std::nan(""));
  }

  Request upcoming() override {
    return newton_.running() || is_due() ? Request{} : method_->upcoming();
  }

  void save(State& state) const override {
    if (method_) method_->save(state);
    if (newton_.running()) newton_.running()->save(state);
  }

 private:
  bool is_due() const {
    return doubts_ == kMostDoubts || iterations_ == early_at_ || outlook_.spent() >= next_review_;
  }

  double iteration_cost() const { return outlook_.spent() / static_cast<double>(iterations_); }

  // Whether the first iterations promise to finish for less than Newton steps would.
  bool is_quick(double residual, double target) const {
    const double halves =
        std::log(residual / std::max(target, kEps)) / std::log(halfway_ / residual);
    return residual <= kGoodGuess ||
           (halfway_ > residual && halves * outlook_.spent() / 2 < price_);
  }

  void review(double target) {
    if (doubts_ == kMostDoubts) ++doubts_, start(kPriceOfDoubt * context_.work);
    if (iterations_ == early_at_) early_at_ = -1, start_if_cheap(iteration_cost());
    if (newton_.running() || outlook_.spent() < next_review_) return;
    const double left = outlook_.review(target);
    next_review_ = kReviewGrowth * outlook_.spent();
    start(std::min(outlook_.spent() / kEarliestShare,
                   std::max(left, outlook_.spent() / kLatestMultiple)));
  }

  void start_if_cheap(double iteration) {
    if (iteration > kLeastCostlyIteration) start(kCheapStep * Newton::kExpectedSteps * iteration);
  }

  void start(double worth) {
    if (worth < price_ || newton_.running()) return;
    const double work = context_.work;
    price_ = newton_.start(!lost_ && outlook_.residual() < kGoodGuess, worth);
    if (newton_.running()) began_ = work, early_at_ = -1;
  }

  // The iterates overflowed, as an exponential loss on raw columns can make them.
  Progress rescue(const Progress& failure) {
    lost_ = true;
    start(kPriceOfDoubt * std::max(price_, context_.work));
    return newton_.running() ? newton_.running()->step() : failure;
  }

  void find_origin(Point& point) {
    method_ && !lost_ ? method_->report(point) : void(point = Point(problem_));
  }

  FirstOrder make_;
  std::unique_ptr<Method> method_;
  const Problem& problem_;
  Context& context_;
  Strategies newton_;
  Outlook outlook_;
  double price_;  // of finishing by Newton steps; a floor until they have been planned
  double next_review_;
  double began_ = -1;   // the work at which Newton steps last began, if they have
  double halfway_ = 0;  // the residual halfway to `early_at_`
  Index iterations_ = 0, doubts_ = 0;
  Index early_at_ = -1;  // the iteration after which cheap Newton steps start
  bool lost_ = false;
};

bool allows_newton(const Problem& problem, const Context& context) {
  return problem.all(is_second_order) && context.settings.uses("polish");
}

}  // namespace

std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem& problem,
                                    const Scaling& scaling, Context& context) {
  if (!allows_newton(problem, context)) return method;
  return std::make_unique<Handover>(std::move(method), problem, scaling, context);
}

std::unique_ptr<Method> with_newton(FirstOrder make, const Problem& problem, const Scaling& scaling,
                                    const Start& start, Context& context) {
  if (!allows_newton(problem, context)) return make(start);
  return std::make_unique<Handover>(std::move(make), problem, scaling, start, context);
}

}  // namespace psplit
