// Krylov's methods, for systems not worth a factor of their own. They are preconditioned by the
// factor of an earlier one, a transform, a factor for each output or the diagonal.
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/fourier/grid_preconditioner.hpp"
#include "systems/by_outputs.hpp"

namespace psplit {
namespace {

constexpr Index kMostBasisEntries = 20'000'000;  // that GMRES may keep

// The misfit of a transform below which it beats the diagonal, serves alone for a rough solve, and
// is the inverse.
constexpr double kUsefulMisfit = 0.5, kSmallMisfit = 0.1, kExactMisfit = 1e-8;
constexpr double kFittingProducts = 8;

constexpr double kMostOutputProducts = 60;  // that a factor for each output may cost

class IterativeSolver final : public Factorisation {
 public:
  IterativeSolver(SystemBlocks blocks, const Columns& columns, KrylovEffort effort, bool symmetric,
                  FactorPlanner planner)
      : blocks_(blocks),
        columns_(columns),
        effort_(effort),
        symmetric_(symmetric),
        inverse_(columns.count),
        planner_(std::move(planner)) {
    for (const SystemBlock& block : blocks) {
      if (!block.idle)
        price += 2 * cost(block.map) + cost(block.matrix) + 4 * static_cast<double>(block.rows);
    }
    price += 10 * static_cast<double>(columns.n) + 1000;
    if (symmetric && columns.all() && effort.steps > 0)
      outputs_ = factor_by_outputs(blocks, kMostOutputProducts * price);
    if (outputs_) planner_ = {};
    if (!symmetric) effort_.steps = std::min(effort_.steps, kMostBasisEntries / columns.count + 1);
  }

  bool factor(In shift) override {
    shift_.assign(shift.begin(), shift.end());
    if (planner_ && !earlier_ && spent_ > 2 * planned_for_)
      earlier_ = planner_(planned_for_ = spent_);
    if (!earlier_) return fit_preconditioner();
    if (!(fresh_ = spent_ >= earlier_->price)) return true;
    spent_ = 0;
    return earlier_->factor(shift);
  }

  void solve(Out r) override {
    fresh_ ? earlier_->solve(r) : iterate(r);
    if (Factorisation* helper = near_factor()) work += std::exchange(helper->work, 0);
  }

 private:
  Factorisation* near_factor() const { return (earlier_ ? earlier_ : outputs_).get(); }

  bool fit_preconditioner() {
    const Scratch total(columns_.n), pulled_back(columns_.n);
    fill(total, 0);
    for (const SystemBlock& block : blocks_) {
      if (block.idle || (outputs_ && !block.is_diagonal())) continue;
      const Scratch own(block.rows);
      diagonal(block, own);
      adjoint_squared(block.map, own, pulled_back);
      add_scaled(1, pulled_back, total);
    }
    columns_.gather(total, inverse_);
    add_scaled(1, shift_, inverse_);
    if (!all_finite(inverse_)) return false;
    if (outputs_) return outputs_->factor(inverse_);
    for (double& entry : inverse_) entry = entry > 0 ? 1 / entry : 0;
    work += price;
    // Beside a map on a grid, another may be nearly a convolution too, as in tomography.
    const auto gridded = std::ranges::find_if(
        blocks_, [](const SystemBlock& block) { return !block.idle && grid_of(block.map); });
    if (symmetric_ && columns_.all() && effort_.steps > 0 && gridded != blocks_.end()) {
      const Indices* grid = grid_of(gridded->map);
      const auto product = [this](In from, Out to) { multiply(from, to); };
      transform_ ? transform_->refit(product) : void(transform_.emplace(*grid, product));
      work += kFittingProducts * price;
      if (!(transform_->misfit() < kUsefulMisfit)) transform_.reset();
    }
    return true;
  }

  void iterate(Out r) {
    const Scratch side(length(r));
    copy(r, side);
    const auto product = [this](In from, Out to) { multiply(from, to); };
    const auto precondition = [this](In from, Out to) {
      if (near_factor()) return (copy(from, to), near_factor()->solve(to));
      if (transform_) return (work += transform_->cost(), transform_->apply(from, to));
      each(length(to), [=, inverse = In(inverse_)](Index j) { to[j] = inverse[j] * from[j]; });
    };
    if (effort_.steps == 0 ||
        (transform_ && !earlier_ &&
         transform_->misfit() < (refinement.is_on ? kExactMisfit : kSmallMisfit)))
      return precondition(side, r);
    const Index steps = symmetric_ ? conjugate_gradients(product, precondition, side, r, effort_)
                                   : gmres(product, inverse_, side, r, effort_);
    work += static_cast<double>(steps) * price;
    spent_ += static_cast<double>(steps) * price;
  }
  static void diagonal(const SystemBlock& block, Out own) {
    if (block.matrix) {
      if (!diagonal_of(*block.matrix, own)) fill(own, 1);
      return scale(block.factor, own);
    }
    copy(block.W.diagonal, own);
    const SparseRows& updates = block.W.updates;
    for (Index p = 0; p < length(updates.value); ++p)
      own[updates.column[p]] += square(updates.value[p]);
  }

  void multiply(In from, Out to) const {
    poll_interrupt();
    const Scratch d(columns_.n), total(columns_.n);
    columns_.spread(from, d);
    fill(total, 0);
    for (const SystemBlock& block : blocks_) {
      if (block.idle) continue;
      const Scratch along(block.rows), curved(block.rows);
      block.apply(image(block.map, d, along), curved);
      add_adjoint(block.map, curved, total);
    }
    columns_.gather(total, to);
    each(length(to), [=, shift = In(shift_)](Index j) { to[j] += shift[j] * from[j]; });
  }

  SystemBlocks blocks_;
  const Columns& columns_;
  KrylovEffort effort_;
  bool symmetric_;
  Vec inverse_, shift_;
  std::optional<GridPreconditioner> transform_;
  FactorPlanner planner_;
  std::unique_ptr<Factorisation> earlier_, outputs_;
  double spent_ = 0, planned_for_ = 0;  // on products since the last factor; at the last plan
  bool fresh_ = false;                  // the factor is that of this very system
};

}  // namespace

std::unique_ptr<Factorisation> iterative_solver(SystemBlocks blocks, const Columns& columns,
                                                KrylovEffort effort, bool symmetric,
                                                FactorPlanner planner) {
  return std::make_unique<IterativeSolver>(blocks, columns, effort, symmetric, std::move(planner));
}

}  // namespace psplit
