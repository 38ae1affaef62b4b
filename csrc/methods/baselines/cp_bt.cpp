// "cp-bt": Chambolle-Pock with a line search (Malitsky and Pock, 2018, Algorithm 4). Their y is
// our x, since it carries the smooth term; rho is their sigma, gamma their 1 / beta, and
// kLineSearchMargin their delta.
#include "kernels/vector.hpp"
#include "methods/baselines/baseline.hpp"

namespace psplit {
namespace {

class LineSearchedPrimalDual final : public Baseline {
 public:
  LineSearchedPrimalDual(const Problem& problem, const Start& start, Context& context)
      : Baseline(problem, start, context),
        x_{start_},
        next_{start_},
        pull_(problem.n),
        last_pull_(problem.n) {
    need_gradients();
    for (const Block* block : others_) {
      images_.emplace_back(block->size);
      apply_map(block->G, x_.x, images_.back());
    }
    next_images_ = images_;
    evaluate(x_);
    sum_pulls();
  }

  std::string_view name() const override { return "Chambolle-Pock"; }

  Progress step(double) override {
    const double before = rho_;
    for (Index i = 0; i < length(others_); ++i) {
      add_scaled(gamma_ * rho_, images_[i], others_[i]->w);
      dual_step(*others_[i], others_[i]->w, gamma_ * rho_, others_[i]->w);
    }
    sum_pulls();
    if (moved_ > 0) grow(std::sqrt(1 + theta_));
    backtrack([&] { return attempt(theta_ = rho_ / before); });
    std::swap(x_, next_);
    images_.swap(next_images_);
    return progress(moved_ + rho_ * distance(pull_, last_pull_), norm(x_.x));
  }

 private:
  In answer() const override { return x_.x; }

  // sum G' w.
  void sum_pulls() {
    pull_.swap(last_pull_);
    fill(pull_, 0);
    for (const Block* block : others_) add_adjoint(block->G, block->w, pull_);
  }

  bool attempt(double theta) {
    const auto aim = [=, t = Out(main_->t), x = In(x_.x), b = In(x_.b), pull = In(pull_),
                      last = In(last_pull_), rho = rho_](Index j) {
      t[j] = x[j] - rho * (b[j] + pull[j] + theta * (pull[j] - last[j]));
    };
    each(problem_.n, aim);
    main_->rho = rho_;
    main_->resolve();
    copy(main_->x, next_.x);
    evaluate(next_);
    double stretched = 0;
    for (Index i = 0; i < length(others_); ++i) {
      apply_map(others_[i]->G, next_.x, next_images_[i]);
      stretched += square(distance(next_images_[i], images_[i]));
    }
    moved_ = distance(next_.x, x_.x);
    if (moved_ <= kStandstill * norm(x_.x)) return moved_ = 0, true;
    return gamma_ * square(rho_) * stretched + 2 * rho_ * bregman(x_, next_) <=
           kLineSearchMargin * square(moved_);
  }

  Sample x_, next_;
  std::vector<Vec> images_, next_images_;  // G x
  Vec pull_, last_pull_;
  double theta_ = 1, moved_ = 0;
};

}  // namespace

std::unique_ptr<Method> make_cp_bt(const Problem& problem, const Start& start, Context& context) {
  return std::make_unique<LineSearchedPrimalDual>(problem, start, context);
}

}  // namespace psplit
