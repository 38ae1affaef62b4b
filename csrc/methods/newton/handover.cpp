#include "methods/newton/handover.hpp"

#include "kernels/vector.hpp"
#include "methods/newton/newton.hpp"

namespace psplit {
namespace {

constexpr double kExpectedSteps = 20;
constexpr double kLargestSetup = 4e7;  // about 10 million dense entries

class Handover final : public Method {
 public:
  Handover(std::unique_ptr<Method> method, const Problem& problem, const Scaling& scaling,
           Context& context, double setup)
      : method_(std::move(method)),
        problem_(problem),
        context_(context),
        scaling_{scaling.metric, {}, scaling.curvature},
        price_(20 * setup +
               kExpectedSteps * (NewtonSystem::least_cost(problem) + 4 * overhead(problem.n))),
        next_review_(price_ / 4.5) {}

  std::string_view name() const override { return in_newton_ ? "Newton" : method_->name(); }

  Progress step(double target) override {
    if (in_newton_ && newton_->stuck()) {
      in_newton_ = false;
      next_review_ = 4 * (spent_ + context_.work - began_);
    }
    if (in_newton_) return newton_->step();
    if (spent_ >= next_review_) review(target);
    if (in_newton_) return newton_->step();
    const double before = context_.work;
    const Progress progress = method_->step(target);
    if (progress.provisional) return progress;
    spent_ += context_.work - before;
    residual_ = std::min(residual_, progress.worst());
    return progress;
  }

  void current(Out x) override { in_newton_ ? copy(newton_->x(), x) : method_->current(x); }
  void report(Point& point) override {
    in_newton_ ? newton_->report(point) : method_->report(point);
  }
  double steps(Out rho) const override { return method_->steps(rho); }
  double stiffness() const override {
    return in_newton_ ? newton_->balance() : method_->stiffness();
  }

  Request upcoming() override {
    return in_newton_ || spent_ >= next_review_ ? Request{} : method_->upcoming();
  }

  void save(State& state) const override {
    method_->save(state);
    if (in_newton_) newton_->save(state);
  }

 private:
  void review(double target) {
    // Extrapolates the gain since the last review.
    const double gain = std::log(last_residual_ / residual_);
    const double needed = std::log(residual_ / std::max(target, 1e-14));
    const double left = gain > 0 ? (spent_ - last_spent_) * needed / gain : kInf;
    last_residual_ = residual_;
    last_spent_ = spent_;
    residual_ = kInf;
    next_review_ = 1.5 * spent_;
    if (spent_ < price_ / 3 || (left < price_ && spent_ < 4 * price_)) return;

    if (!newton_) newton_.emplace(problem_, scaling_, context_);
    Point point(problem_);
    method_->report(point);
    began_ = context_.work;
    price_ = kExpectedSteps * newton_->start(point);
    in_newton_ = spent_ >= price_ / 3 && (left >= price_ || spent_ >= 4 * price_);
    if (in_newton_) context_.used.insert("polish");
    if (price_ == kInf) newton_.reset();
  }

  std::unique_ptr<Method> method_;
  const Problem& problem_;
  Context& context_;
  Scaling scaling_;
  std::optional<Newton> newton_;
  double price_;  // of finishing by Newton steps; a floor until they have been planned
  double next_review_, spent_ = 0, last_spent_ = 0, began_ = 0;
  double residual_ = kInf, last_residual_ = 1;
  bool in_newton_ = false;
};

}  // namespace

std::unique_ptr<Method> with_newton(std::unique_ptr<Method> method, const Problem& problem,
                                    const Scaling& scaling, Context& context) {
  if (!problem.all(is_second_order) || !context.settings.uses("polish")) return method;
  const double setup = NewtonSystem::setup_cost(problem);
  if (setup > kLargestSetup) return method;
  return std::make_unique<Handover>(std::move(method), problem, scaling, context, setup);
}

}  // namespace psplit
