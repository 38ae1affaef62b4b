#include "systems/by_multipliers.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/square.hpp"
#include "systems/matrix_variables.hpp"

namespace psplit {
namespace {

constexpr int kRounds = 2;

// The rest is a system in t. Its blocks are the other blocks and then the ties.
class ByMultipliers final : public Factorisation {
 public:
  ByMultipliers(SystemBlocks blocks, MatrixVariables change)
      : blocks_(blocks),
        matrices_(change.matrices),
        others_(change.others),
        tied_(change.tied),
        rest_({}, Columns(change.entries_of_t)),
        V_(change.entries_of_V),
        change_(V_),
        duals_(V_) {
    rest_.couplings.resize(matrices_.size());
    for (Index k = 0, first = 0; k < length(change.in_V); first += rest_.blocks[k++].rows) {
      const SparseRows& rows = change.in_V[k];
      Part& own = parts_.emplace_back(Part{.dual_step = Vec(rows.rows())});
      for_each_part_of_rows(change, rows, [&](Index r, Index m, Range part) {
        Coupling& coupling = rest_.couplings[m];
        for (Index p = part.begin; p < part.end; ++p)
          coupling.matrices.add(rows.column[p] - matrices_[m].first, rows.value[p]);
        coupling.matrices.end_row(), coupling.rows.push_back(first + r);
        own.rows_on_V.push_back(r);
      });
      own.in_V = sparse_map(std::move(change.in_V[k]), change.entries_of_V);
      SystemBlock& block = rest_.blocks.emplace_back(
          sparse_map(std::move(change.in_t[k]), change.entries_of_t), change.entries_of_t);
      block.offset.resize(block.rows);
    }
    for (Index m = 0; m < length(matrices_); ++m) rest_.couplings[m].F.resize(matrices_[m].entries);
    rest_.blocks.back().W.diagonal.assign(tied_.size(), kInf);
    Q_ = sparse_map(std::move(change.Q), change.entries_of_V);
    N_ = sparse_map(std::move(change.N), change.entries_of_t);
    take_curvatures();
  }

  bool plan(double most, double uses) {
    price = rest_.plan(most, uses);
    for (const auto& matrix : matrices_)
      price += cholesky_cost(2 * order_of_square(matrix.entries));
    return price <= most && price < kInf;
  }

  // The shift of V is left out, since a congruence is definite.
  bool factor(In shift) override {
    take_curvatures();
    for (Index m = 0; m < length(matrices_); ++m) {
      if (!invert_factor(blocks_[matrices_[m].block].W.congruence, rest_.couplings[m].F))
        return false;
    }
    const Scratch own(N_->cols());
    adjoint_squared(N_, shift, own);
    rest_.refinement() = refinement;
    const bool is_factored = rest_.factor(own);
    work += rest_.take_work();
    return is_factored;
  }

  // The Schur complement has the rounding of the squared inverse, which the rows of V do not. So
  // each later round takes out what those rows show to be left.
  void solve(Out r) override {
    const Scratch in_t(N_->cols()), t(N_->cols()), buffer(length(r));
    N_->adjoint(r, in_t), scale(-1, in_t);
    fill(t, 0);
    Q_->adjoint(r, change_);
    start_matrices();
    rest_.refinement() = refinement;
    for (int round = 0; round < (refinement.is_on ? kRounds : 1); ++round) {
      for (Index k = 0; k < length(parts_); ++k) set_offset(k, round == 0, t);
      const Out move = buffer.first(t.size());
      rest_.balance(round == 0 ? In(in_t) : In(), move);
      add_scaled(1, move, t);
      fill(change_, 0);
      for (Index k = 0; k < length(parts_); ++k) {
        const Out step = rest_.blocks[k].dual_step;
        round == 0 ? copy(step, parts_[k].dual_step) : add_scaled(1, step, parts_[k].dual_step);
        add_adjoint(parts_[k].in_V, step, change_);
        work += 2 * parts_[k].in_V->cost();
      }
      scale(-1, change_);
      // The first dual steps cancel much of r, and should do so before the inverse magnifies it.
      if (round == 0) add_scaled(1, duals_, change_);
      round == 0 ? start_matrices() : move_matrices();
    }
    Q_->apply(V_, r), N_->apply(t, buffer);
    add_scaled(1, buffer, r);
    work += rest_.take_work() + 2 * (Q_->cost() + N_->cost());
  }

  void weigh_offset(Index, const SystemBlock&, Out product) const override { fill(product, 0); }

  void find_dual_step(Index i, SystemBlock& block) const override {
    if (block.idle) return fill(block.dual_step, 0);
    const auto matrix = std::ranges::lower_bound(matrices_, i, {}, &MatrixVariables::Matrix::block);
    if (matrix != matrices_.end() && matrix->block == i)
      return symmetric_part(In(duals_).subspan(matrix->first, matrix->entries), 1, block.dual_step);
    copy(parts_[std::ranges::lower_bound(others_, i) - others_.begin()].dual_step, block.dual_step);
  }

 private:
  void take_curvatures() {
    for (Index k = 0; k < length(others_); ++k) {
      const SystemBlock& given = blocks_[others_[k]];
      SystemBlock& own = rest_.blocks[k];
      own.matrix = given.matrix, own.factor = given.factor;
      own.W = given.W, own.regularisation = given.regularisation;
    }
    Vec regularisation;
    for (auto matrix = matrices_.begin(); const Index entry : tied_) {
      while (entry >= matrix->first + matrix->entries) ++matrix;
      regularisation.push_back(blocks_[matrix->block].regularisation[entry - matrix->first]);
    }
    if (!tied_.empty()) rest_.blocks.back().regularisation = Param(std::move(regularisation));
  }

  void set_offset(Index k, bool is_first, In t) {
    const Part& part = parts_[k];
    SystemBlock& block = rest_.blocks[k];
    const Out offset = block.offset;
    part.in_V->apply(V_, offset), scale(-1, offset);
    if (k < length(others_) && !blocks_[others_[k]].offset.empty())
      add_scaled(1, blocks_[others_[k]].offset, offset);
    if (is_first) return;
    const Scratch left(block.rows), in_t(block.rows);
    copy(offset, left), fill(offset, 0);
    if (!block.W.is_diagonal() || part.rows_on_V.empty()) return;
    block.map->apply(t, in_t);
    for (const Index r : part.rows_on_V)
      offset[r] = left[r] - in_t[r] + ratio(part.dual_step[r], block.W.diagonal[r]);
  }

  void start_matrices() {
    fill(V_, 0), fill(duals_, 0);
    for (const auto& [i, first, entries] : matrices_) {
      if (!blocks_[i].offset.empty()) copy(blocks_[i].offset, Out(V_).subspan(first, entries));
    }
    move_matrices();
  }

  // Adds `change_` to the dual steps of the matrices, and to V the move that makes it.
  void move_matrices() {
    add_scaled(1, change_, duals_);
    for (Index m = 0; m < length(matrices_); ++m) {
      const Out part = Out(change_).subspan(matrices_[m].first, matrices_[m].entries);
      apply_congruence(rest_.couplings[m].F, part, part);
      work += 24 * cholesky_cost(order_of_square(length(part)));
    }
    add_scaled(1, change_, V_);
  }

  // Of a block of the rest.
  struct Part {
    MapPtr in_V;
    Indices rows_on_V;
    Vec dual_step;
  };

  SystemBlocks blocks_;
  std::vector<MatrixVariables::Matrix> matrices_;
  Indices others_, tied_;
  MapPtr Q_, N_;
  std::vector<Part> parts_;
  NormalSystem rest_;
  Vec V_, change_;
  Vec duals_;  // the dual steps of the matrices, before they are made symmetric
};

}  // namespace

std::unique_ptr<Factorisation> factor_by_multipliers(SystemBlocks blocks, Index n,
                                                     Assembly& assembly, double most, double uses) {
  MatrixVariables change = find_matrix_variables(blocks, n, assembly);
  if (change.matrices.empty()) return nullptr;
  auto factor = std::make_unique<ByMultipliers>(blocks, std::move(change));
  return factor->plan(most, uses) ? std::move(factor) : nullptr;
}

}  // namespace psplit
