// The two-forward-step update of Johnstone and Eckstein, "Projective Splitting with Forward
// Steps": x = J(G z - rho (B G z - w)), accepted once the block's part of the cut is deep enough.
#include "methods/projective/step_rule.hpp"

namespace psplit {
namespace {

// <G z - x, y - w> must be this share of |G z - x|^2 / rho, its value when B is constant.
// As a share, unlike the published constant, it does not depend on units.
constexpr double kDepth = 0.1;

constexpr double kMostTurn = 4;  // (rho L)^2, beyond which a cut is too shallow

class TwoForwardSteps final : public ForwardStep {
 public:
  TwoForwardSteps(const Block& block, double growth, double delta, double rho_max)
      : growth_(growth), delta_(delta), rho_max_(rho_max), at_z_(block.size) {}

  Request begin(Block& block, In Gz) override {
    if (may_grow_) block.rho = std::min(growth_ * block.rho, rho_max_);
    trial_ = -1;
    return {Gz, at_z_};
  }

  std::optional<Request> resume(Block& block, In Gz) override {
    if (trial_ >= 0) {
      block.complete_from_b();
      if (test(block, Gz) || !block.spec.backtrack)
        return separation_ = measure_separation(block, Gz), std::nullopt;
      block.rho *= shortening(trial_, delta_);
    }
    if (++trial_ == kMostTrials) fail_backtracking(block);
    const auto aim = [=, t = Out(block.t), at_z = In(at_z_), w = In(block.w), rho = block.rho](
                         Index j, double d) { t[j] = Gz[j] - rho * d * (at_z[j] - w[j]); };
    each(block.size, aim, block.metric);
    block.resolve();
    return Request{block.x, block.b};
  }

 private:
  bool test(Block& block, In Gz) {
    const In at_z = at_z_, x = block.x, b = block.b;
    const double rho = block.rho;
    const auto terms = [=](Index j, double d) {
      return std::array{square(x[j] - Gz[j]) / d, (x[j] - Gz[j]) * (b[j] - at_z[j]),
                        square(b[j] - at_z[j]) * d, square(x[j]) / d + square(rho * b[j]) * d};
    };
    const auto [moved, curving, turned, size] = sum(block.size, terms, block.metric);
    if (!std::isfinite(moved + turned)) return false;
    if (moved <= square(kStepRounding) * size) return !(may_grow_ = false);
    // A skew operator passes at any step, but its cuts grow shallow beyond 1 / L.
    may_grow_ = block.spec.backtrack && square(rho) * turned < moved;
    if (rho * curving > (1 - kDepth) * moved || square(rho) * turned > kMostTurn * moved)
      return false;
    check_monotone(block, curving, moved, size, 1 / rho);
    return true;
  }

  double growth_, delta_, rho_max_;
  bool may_grow_ = false;
  Vec at_z_;
  int trial_ = -1;  // until B G z is known
};

}  // namespace

std::unique_ptr<ForwardStep> two_forward_steps(const Block& block, double growth, double delta,
                                               double rho_max) {
  return std::make_unique<TwoForwardSteps>(block, growth, delta, rho_max);
}

}  // namespace psplit
