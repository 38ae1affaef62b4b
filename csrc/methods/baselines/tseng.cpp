// "tseng-pd": Tseng's forward-backward-forward method on the product space (Combettes and
// Pesquet, 2012), with Vu's preconditioner.
#include "methods/baselines/product_space.hpp"

namespace psplit {
namespace {

class Tseng final : public ProductSpace {
 public:
  Tseng(const Problem& problem, const Start& start, Context& context)
      : ProductSpace(problem, start, context) {}

  std::string_view name() const override { return "forward-backward-forward"; }

  Progress step(double) override {
    apply_b(p_, push_);
    if (moving()) grow();
    backtrack([&] { return attempt(kLineSearchMargin); });
    const auto correct = [p = Out(p_), trial = In(trial_), now = In(trial_push_),
                          before = In(push_),
                          rho = rho_](Index j) { p[j] = trial[j] - rho * (now[j] - before[j]); };
    each(length(p_), correct);
    return last_progress();
  }
};

}  // namespace

std::unique_ptr<Method> make_tseng(const Problem& problem, const Start& start, Context& context) {
  return std::make_unique<Tseng>(problem, start, context);
}

}  // namespace psplit
