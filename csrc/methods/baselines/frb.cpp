// "frb-pd": the forward-reflected-backward method (Malitsky and Tam, 2020, Algorithm 1) on the
// product space.
#include "kernels/vector.hpp"
#include "methods/baselines/product_space.hpp"

namespace psplit {
namespace {

class Reflected final : public ProductSpace {
 public:
  Reflected(const Problem& problem, const Start& start, Context& context)
      : ProductSpace(problem, start, context), change_(p_.size()) {
    apply_b(p_, push_);
  }

  std::string_view name() const override { return "forward-reflected-backward"; }

  Progress step(double) override {
    const double before = rho_;
    if (moving()) grow();
    backtrack([&] { return attempt(kLineSearchMargin / 2, before, change_); });
    copy(trial_push_, change_);
    add_scaled(-1, push_, change_);
    copy(trial_, p_);
    push_.swap(trial_push_);
    return last_progress();
  }

 private:
  Vec change_;  // in U B p, over the last iteration
};

}  // namespace

std::unique_ptr<Method> make_frb(const Problem& problem, const Start& start, Context& context) {
  return std::make_unique<Reflected>(problem, start, context);
}

}  // namespace psplit
