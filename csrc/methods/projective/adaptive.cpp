// Algorithm 1 with nothing to tune. One weight omega sets gamma = omega^2 and gives every block
// the effective step rho / alpha = 1 / omega, in metrics where each G has norm one.
#include "kernels/vector.hpp"
#include "methods/primal_dual_weight.hpp"
#include "methods/projective/momentum.hpp"
#include "methods/projective/projective.hpp"
#include "problem/block_metrics.hpp"

namespace psplit {
namespace {

constexpr double kLeastAlphaSought = 2e-3;

constexpr double kLeastAlpha = 1e-4;        // at zero a block would no longer see z
constexpr double kMostAlpha = 0.5;          // leaves room in the bound rho <= 2 (1 - alpha) / L
constexpr double kCocoerciveAlpha = 0.3;    // for a B that is no gradient, and so has no momentum
constexpr double kDefaultRelaxation = 1.5;  // inside the proven (0, 2)

// Backtracking: the first step times the curvature, the factors on success and on failure, and
// the cap over the first step.
constexpr double kFirstForwardStep = 0.5, kStepGrowth = 1.1, kStepCut = 0.7, kStepCap = 1e9;

// The next update of the weight comes at this many tenths of the iterations so far, plus a gap, so
// that the updates die out.
constexpr Index kMarkTenths = 13, kMarkGap = 10;
constexpr double kNewBest = 0.9;  // of the best residual: a smaller gain is not progress

class Adaptive final : public Projective {
 public:
  Adaptive(const Problem& problem, const Scaling& scaling, const Start& start, Context& context)
      : Projective(problem, start, context), z_mark_(z_) {
    const bool diagonal = blocks_.back().prox->diagonal_steps;
    const Scaling flat = diagonal ? Scaling{} : scaling.flattened();
    const Scaling& used = diagonal ? scaling : flat;
    set_metrics(blocks_, used.metric, context.settings.uses("equilibration"));
    relaxation_ = given_or(context.settings.relaxation, kDefaultRelaxation);

    Vec curvatures;
    for (Index i = 0; i < length(blocks_); ++i) {
      const bool known =
          i + 1 == length(blocks_) && used.curvature_known && problem.all(&Traits::potential);
      curvatures.push_back(enter(i, known ? used.curvature : std::nan("")));
      w_marks_.push_back(blocks_[i].w);
    }
    const double stiffest = std::ranges::max(curvatures), given = context.settings.gamma;
    const double guess = stiffest > 0 ? stiffest : guess_balance(problem, used.metric, z_);
    const double omega = std::sqrt(given_or(given, given_or(start.state.gamma, square(guess))));
    weight_.emplace(omega, context.settings.uses("adaptation") && std::isnan(given));
    for (Index i = 0; i < length(blocks_); ++i)
      rules_.push_back(choose_rule(blocks_[i], curvatures[i]));
    ready();
  }

  Progress step(double target) override {
    set_parameters();
    Progress progress = Projective::step(target);
    progress.exact = false;  // the driver's test will see it
    if (++iteration_ >= next_mark_) rebalance();
    guard(progress.worst());
    return progress;
  }

 private:
  // Puts a block at G z, and returns the curvature of its B.
  double enter(Index i, double known) {
    Block& block = blocks_[i];
    copy(image_of_z(i), block.x);
    if (block.smooth.empty()) return 0;
    block.smooth.evaluate(block.x, block.b);
    return std::isnan(known) ? probe_curvature(block) : known;
  }

  std::unique_ptr<StepRule> choose_rule(Block& block, double curvature) {
    if (block.smooth.empty()) return fixed_step();
    block.rho = kFirstForwardStep / (curvature > 0 ? curvature : weight_->omega());
    if (!block.smooth.all(&Traits::cocoercive))
      return two_forward_steps(block, kStepGrowth, kStepCut, kStepCap * block.rho);
    if (block.smooth.all(&Traits::potential)) {
      return std::make_unique<Momentum>(block, curvature, context_.settings.uses("acceleration"));
    }
    block.alpha = kCocoerciveAlpha;
    copy(block.x, block.t);
    block.resolve();
    block.complete();
    return proven_rule(block);
  }

  static std::unique_ptr<StepRule> proven_rule(const Block& block) {
    return backtracked_step(block, kStepGrowth, kStepCut, kStepCap * block.rho);
  }

  bool has_momentum(Index i) const { return dynamic_cast<const Momentum*>(rules_[i].get()); }

  void set_parameters() {
    const double omega = weight_->omega();
    gamma_ = square(omega);
    for (Index i = 0; i < length(blocks_); ++i) {
      Block& block = blocks_[i];
      if (block.smooth.empty()) {
        block.rho = 1 / omega;
      } else if (has_momentum(i)) {
        block.rho = std::min(block.rho, kMostAlpha / omega);
        block.alpha = std::max(block.rho * omega, kLeastAlpha);
      }
    }
  }

  void rebalance() {
    next_mark_ = iteration_ * kMarkTenths / 10 + kMarkGap;
    add_scaled(-1, z_, z_mark_);
    const double z_moved = primal_norm(z_mark_, blocks_.back().metric);
    copy(z_, z_mark_);
    double w_moved = 0;
    for (Index i = 0; i + 1 < length(blocks_); ++i) {
      add_scaled(-1, blocks_[i].w, w_marks_[i]);
      w_moved = std::hypot(w_moved, dual_norm(w_marks_[i], blocks_[i].metric));
      copy(blocks_[i].w, w_marks_[i]);
    }
    // Once alpha is tiny, x lags z, which then swings more and would drive omega lower still.
    for (Index i = 0; i < length(blocks_); ++i) {
      if (has_momentum(i))
        w_moved = std::max(w_moved, z_moved * kLeastAlphaSought / blocks_[i].rho);
    }
    if (blocks_.size() > 1) weight_->update(z_moved, w_moved);
  }

  // If progress stops, every parameter is fixed and Algorithm 2 takes over: from then on the
  // iteration is the one that the paper proves convergent.
  void guard(double residual) {
    if (residual < kNewBest * best_) {
      best_ = residual;
      best_iteration_ = iteration_;
    }
    if (iteration_ != patience(best_iteration_)) return;
    weight_->freeze();
    for (Index i = 0; i < length(blocks_); ++i) {
      if (has_momentum(i)) rules_[i] = proven_rule(blocks_[i]);
    }
  }

  std::optional<PrimalDualWeight> weight_;
  Vec z_mark_;
  std::vector<Vec> w_marks_;
  Index iteration_ = 0, next_mark_ = kMarkGap, best_iteration_ = 0;
  double best_ = kInf;
};

}  // namespace

std::unique_ptr<Method> make_adaptive_projective(const Problem& problem, const Scaling& scaling,
                                                 const Start& start, Context& context) {
  return std::make_unique<Adaptive>(problem, scaling, start, context);
}

}  // namespace psplit
