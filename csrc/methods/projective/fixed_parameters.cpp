// "ps1f" and "ps2f": projective splitting with the parameters as given, and nothing adapted.
#include <sstream>

#include "kernels/vector.hpp"
#include "methods/projective/projective.hpp"

namespace psplit {
namespace {

// The estimate of L takes as many products as this work buys, within these limits.
constexpr double kLipschitzWork = 1e8, kFewestLipschitzSteps = 3, kMostLipschitzSteps = 40;
constexpr double kStepBoundSlack = 1e-9;  // relative: a step right on its bound must pass
constexpr double kDefaultAlpha = 0.1;     // one forward step needs alpha < 1
constexpr double kResumingStep = 1e-6;    // of the block's step

// From below, so that a step which this rules out is certainly too long.
double known_lipschitz(const Block& block) {
  const double affordable = kLipschitzWork / (1 + block.smooth.cost());
  return block.smooth.lipschitz(
      static_cast<Index>(clip(affordable, kFewestLipschitzSteps, kMostLipschitzSteps)));
}

void check_fixed_step(const Block& block, Index i, int forward_steps) {
  const double L = known_lipschitz(block);
  const double bound = (forward_steps == 1 ? 2 * (1 - block.alpha) : 1) / L;
  if (L <= 0 || block.rho <= bound * (1 + kStepBoundSlack)) return;
  std::ostringstream message;
  message << "block " << i << ": rho = " << block.rho << " is above the bound "
          << (forward_steps == 1 ? "2 (1 - alpha) / L = " : "1 / L = ") << bound
          << " on a fixed step; shorten it or set backtrack=True";
  throw std::invalid_argument(message.str());
}

class FixedParameters final : public Projective {
 public:
  FixedParameters(int forward_steps, const Problem& problem, const Start& start, Context& context)
      : Projective(problem, start, context), forward_steps_(forward_steps) {
    const bool led = std::ranges::any_of(blocks_, backtracks);
    const bool resumed =
        std::ranges::equal(blocks_, start.state.x,
                           [](const Block& b, const Vec& x) { return b.size == length(x); }) &&
        start.state.steps.size() == blocks_.size();
    Indices followers;
    for (Index i = 0; i < length(blocks_); ++i) {
      Block& block = blocks_[i];
      block.alpha = given_or(block.spec.alpha,
                             block.smooth.empty() || forward_steps_ == 2 ? 1 : kDefaultAlpha);
      block.rho = resumed && backtracks(block) ? start.state.steps[i] : given_or(block.spec.rho, 1);
      copy(resumed ? In(start.state.x[i]) : image_of_z(i), block.x);
      if (led && block.smooth.empty() && std::isnan(block.spec.rho)) followers.push_back(i);
      rules_.push_back(block.smooth.empty() ? fixed_step() : forward_rule(block, i, resumed));
    }
    ready(std::move(followers));
  }

 private:
  static bool backtracks(const Block& block) {
    return block.spec.backtrack && !block.smooth.empty();
  }

  std::unique_ptr<StepRule> forward_rule(Block& block, Index i, bool resumed) {
    const Settings& settings = context_.settings;
    const double cap = given_or(settings.rho_max,
                                kDefaultStepCap * std::max(block.rho, given_or(block.spec.rho, 1)));
    if (!block.spec.backtrack) check_fixed_step(block, i, forward_steps_);
    if (forward_steps_ == 2)
      return two_forward_steps(block, block.spec.growth, settings.delta, cap);
    if (!block.spec.backtrack) {
      block.smooth.evaluate(block.x, block.b);
      return fixed_step();
    }
    // One resolvent step gives the point of the graph that the tests need. On resuming, a short
    // one leaves x where it was.
    const double rho = block.rho;
    if (resumed) block.rho *= kResumingStep;
    copy(block.x, block.t);
    block.resolve();
    block.complete();
    block.rho = rho;
    return backtracked_step(block, block.spec.growth, settings.delta, cap);
  }

  int forward_steps_;
};

}  // namespace

std::unique_ptr<Method> make_fixed_projective(int forward_steps, const Problem& problem,
                                              const Start& start, Context& context) {
  return std::make_unique<FixedParameters>(forward_steps, problem, start, context);
}

}  // namespace psplit
