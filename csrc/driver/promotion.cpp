#include "driver/promotion.hpp"

#include "driver/outlook.hpp"
#include "kernels/vector.hpp"
#include "methods/douglas_rachford/lifting.hpp"

namespace psplit {
namespace {

constexpr double kFirstBudget = 8;  // passes over the terms
// What finishing in graph form is expected to take: factorisations, and passes.
constexpr double kExpectedFactors = 4, kExpectedPasses = 400;
constexpr double kFirstShare = 0.25, kReviewSpacing = 1.5;

class Promotion final : public Method {
 public:
  Promotion(std::unique_ptr<Method> method, const Problem& problem, ScalingPtr scaling,
            Context& context)
      : method_(std::move(method)),
        problem_(problem),
        context_(context),
        scaling_(scaling),
        next_review_(kFirstShare * kExpectedPasses * pass_cost(problem) / kReviewSpacing) {}

  std::string_view name() const override { return method_->name(); }

  Progress step(double target) override {
    if (outlook_.spent() >= next_review_) review(target);
    return outlook_.step(*method_, target, context_);
  }

  void current(Out x) override { method_ ? method_->current(x) : fill(x, std::nan("")); }
  void report(Point& point) override { method_->report(point); }
  void save(State& state) const override {
    if (method_) method_->save(state);
  }
  double steps(Out rho) const override { return method_->steps(rho); }
  Request upcoming() override {
    return outlook_.spent() >= next_review_ ? Request{} : method_->upcoming();
  }

 private:
  void review(double target) {
    const double left = outlook_.review(target), spent = outlook_.spent();
    next_review_ = kReviewSpacing * spent;
    const double budget =
        (std::min(spent / kFirstShare, left) - kExpectedPasses * pass_cost(problem_)) /
        kExpectedFactors;
    if (!(budget > 0)) return;
    const Lifting lifting = lift(problem_, budget);
    const double price = lifting.least_cost + lifting.setup_cost / kExpectedFactors;
    if (!lifting.complete || (price > budget && !lifting.on_grid)) return;
    Start start{.x = Vec(problem_.n)};
    method_->current(start.x);
    method_->save(start.state);
    start.state.z = start.x;
    method_.reset();
    method_ = make_graph_form(problem_, *scaling_, start, 2 * budget, context_);
    next_review_ = kInf;
  }

  std::unique_ptr<Method> method_;
  const Problem& problem_;
  Context& context_;
  ScalingPtr scaling_;
  Outlook outlook_;
  double next_review_;
};

}  // namespace

std::unique_ptr<Method> with_graph_form(std::unique_ptr<Method> method, const Problem& problem,
                                        ScalingPtr scaling, const Start& start, Context& context) {
  if (!context.settings.uses("factorisation"))
    return method ? std::move(method) : make_graph_form(problem, *scaling, start, 0, context);
  if (!method) {
    const double budget = kFirstBudget * pass_cost(problem);
    method = make_graph_form(problem, *scaling, start, budget, context);
    if (lift(problem, budget).complete) return method;
  }
  return std::make_unique<Promotion>(std::move(method), problem, scaling, context);
}

}  // namespace psplit
