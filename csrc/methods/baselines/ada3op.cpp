// "ada3op": adaptive three operator splitting (Pedregosa and Gidel, 2018, Algorithm 1).
#include "kernels/vector.hpp"
#include "methods/baselines/baseline.hpp"

namespace psplit {
namespace {

class Ada3op final : public Baseline {
 public:
  Ada3op(const Problem& problem, const Start& start, Context& context)
      : Baseline(problem, start, context), z_{start_}, x_{start_}, u_(problem.n) {
    need_gradients();
    need(others_.size() <= 1, "takes at most two terms that need a prox");
    need(others_.empty() || !others_[0]->G, "cannot take a prox behind a linear map");
    if (others_.empty()) return;
    u_ = others_[0]->w;
    for_each_term(others_[0]->spec.prox,
                  [&](Index i) { lipschitz_ &= has_full_domain(*problem.terms[i].op); });
  }

  std::string_view name() const override { return "three operator splitting"; }

  Progress step(double) override {
    // The paper's bound on growth needs the second term's Lipschitz constant; the longest of its
    // subgradients so far stands in for that.
    if (slack_ > 0 && lipschitz_) grow(std::sqrt(1 + slack_ / (rho_ * square(2 * steepest_))));
    evaluate(z_);
    double moved = 0;
    backtrack([&] {
      const auto aim = [t = Out(main_->t), z = In(z_.x), b = In(z_.b), u = In(u_),
                        rho = rho_](Index j) { t[j] = z[j] - rho * (u[j] + b[j]); };
      each(problem_.n, aim);
      main_->rho = rho_;
      main_->resolve();
      copy(main_->x, x_.x);
      evaluate(x_);
      moved = distance(x_.x, z_.x);
      slack_ = square(moved) / (2 * rho_) - bregman(z_, x_);
      return slack_ >= 0 || moved <= kStandstill * norm(z_.x);
    });
    copy(x_.x, z_.x);
    if (!others_.empty()) second_step(*others_[0]);
    return progress(moved + distance(x_.x, z_.x), norm(x_.x));
  }

 private:
  In answer() const override { return x_.x; }

  // z = prox(x + rho u), and u becomes its subgradient.
  void second_step(Block& block) {
    add_scaled(1 / rho_, x_.x, u_);
    dual_step(block, u_, 1 / rho_, block.w);
    copy(block.w, u_);
    copy(block.x, z_.x);
    steepest_ = std::max(steepest_, norm(u_));
  }

  Sample z_, x_;
  Vec u_;
  double slack_ = 0, steepest_ = 0;
  bool lipschitz_ = true;
};

}  // namespace

std::unique_ptr<Method> make_ada3op(const Problem& problem, const Start& start, Context& context) {
  return std::make_unique<Ada3op>(problem, start, context);
}

}  // namespace psplit
