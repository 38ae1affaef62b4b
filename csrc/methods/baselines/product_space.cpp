#include "methods/baselines/product_space.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

ProductSpace::ProductSpace(const Problem& problem, const Start& start, Context& context)
    : Baseline(problem, start, context), p_(start_) {
  if (main_->has_prox()) others_.push_back(main_);
  if (!start.state.z.empty()) recover_last_dual();
  for (const Block* block : others_) p_.insert(p_.end(), block->w.begin(), block->w.end());
  push_ = trial_ = trial_push_ = p_;
}

// A state leaves out the last block's dual, which at a solution balances all the rest.
void ProductSpace::recover_last_dual() {
  const Scratch pull(problem_.n);
  Vec& w = blocks_.back().w;
  forward(start_, pull);
  sum_adjoints(blocks_, &Block::w, w);
  add_scaled(1, pull, w);
  scale(-1, w);
}

// z has no resolvent, so for a sum of terms the last block's point gives exact zeros and bounds.
In ProductSpace::answer() const {
  const bool resolved = !problem_.verbatim && !others_.empty() && others_.back() == &blocks_.back();
  return resolved ? In(blocks_.back().x) : In(trial_).first(problem_.n);
}

void ProductSpace::apply_b(In p, Out push) {
  const In z = p.first(problem_.n);
  const Out top = push.first(problem_.n);
  forward(z, top);
  Index at = problem_.n;
  for (const Block* block : others_) {
    add_adjoint(block->G, p.subspan(at, block->size), top);
    apply_map(block->G, z, push.subspan(at, block->size));
    at += block->size;
  }
  scale(-gamma_, push.subspan(problem_.n));
}

// |a - b| in the metric U^-1.
double ProductSpace::measure(In a, In b) const {
  const Index n = problem_.n;
  return std::hypot(distance(a.first(n), b.first(n)),
                    distance(a.subspan(n), b.subspan(n)) / std::sqrt(gamma_));
}

bool ProductSpace::attempt(double limit, double extra, In other) {
  const Out trial = trial_;
  each(length(p_),
       [=, p = In(p_), push = In(push_), rho = rho_](Index j) { trial[j] = p[j] - rho * push[j]; });
  if (extra != 0) add_scaled(-extra, other, trial);
  Index at = problem_.n;
  for (Block* block : others_) {
    dual_step(*block, trial.subspan(at, block->size), gamma_ * rho_, block->w);
    copy(block->w, trial.subspan(at, block->size));
    at += block->size;
  }
  apply_b(trial_, trial_push_);
  moved_ = measure(trial_, p_);
  size_ = std::hypot(norm(trial.first(problem_.n)),
                     norm(trial.subspan(problem_.n)) / std::sqrt(gamma_));
  return rho_ * measure(trial_push_, push_) <= limit * moved_ + kStandstill * size_ &&
         std::isfinite(size_);
}

}  // namespace psplit
