#include "reductions/reduction.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// If anything goes wrong, it makes way for a method on the whole.
class Reduced final : public Method {
 public:
  Reduced(std::shared_ptr<Reduction> reduction, Context& context, MakeMethod make)
      : reduction_(std::move(reduction)), context_(context), make_(std::move(make)) {}

  std::string_view name() const override { return name_; }

  Progress step(double target) override try {
    if (std::exchange(is_stale_, false)) enter();
    Progress progress = inner_->step(reduction_->aim(target));
    if (!std::exchange(is_fresh_, false) && inner_->name() != name_) winner_ = inner_->name();
    name_ = inner_->name(), reduction_->has_moved = true, reduction_->is_barrier = progress.has_gap;
    if (!std::isfinite(progress.worst())) return progress;
    const bool has_arrived =
        !progress.provisional && (progress.worst() <= reduction_->aim(target) || progress.exact);
    const bool is_overdue =
        !progress.provisional && context_.work > checked_at_ + reduction_->patience(checked_at_);
    using enum Reduction::Finding;
    Reduction::Finding finding = unsure;
    if (has_arrived || is_overdue) {
      finding = reduction_->check(*inner_, has_arrived, target);
      checked_at_ = context_.work, reduction_->has_moved = false;
    }
    is_stale_ = finding == incomplete || finding == improvable;
    // Solving the smaller problem again, by other means, would not help the whole.
    progress.stuck &= finding == complete && has_arrived, progress.exact &= finding == complete;
    progress.provisional = finding != complete && finding != improvable;
    progress.gives_way = finding == useless;
    if (finding == improvable) progress = {.dual = reduction_->residual, .superlinear = true};
    return progress;
  } catch (const Breakdown&) {
    return {.primal = kInf};
  }

  void current(Out x) override {
    if (!inner_) return fill(x, std::nan(""));
    const Scratch inside(reduction_->problem.n);
    inner_->current(inside);
    reduction_->expand(inside, x);
  }

  void report(Point& point) override { reduction_->expand(*inner_, point); }

  void save(State& state) const override {
    if (inner_) inner_->save(state), reduction_->expand(state);
  }

  double steps(Out rho) const override { return inner_ ? inner_->steps(rho) : Method::steps(rho); }

 private:
  void enter() {
    inner_.reset();
    const double before = context_.work;
    reduction_->reduce();
    if (!winner_.empty()) reduction_->start.method = winner_;
    is_fresh_ = true;
    inner_ = make_({reduction_->problem, reduction_->scaling, context_, context_.work - before},
                   reduction_->start);
    checked_at_ = context_.work;
  }

  std::shared_ptr<Reduction> reduction_;
  Context& context_;
  MakeMethod make_;
  MethodPtr inner_;
  std::string_view name_;
  std::string_view winner_;  // the last method that took over from another, in any round
  double checked_at_ = 0;
  bool is_stale_ = true, is_fresh_ = true;
};

}  // namespace

Offer offer_reduced(std::unique_ptr<Reduction> reduction, const Task& whole, MakeMethod make) {
  if (!reduction) return {};
  return {.accept = [shared = std::shared_ptr(std::move(reduction)), &whole, make] {
    return std::make_unique<Reduced>(shared, whole.context, make);
  }};
}

}  // namespace psplit
