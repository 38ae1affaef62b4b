#include "methods/douglas_rachford/graph.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The error of a solve is relative to the move, and so dies out with it.
constexpr KrylovEffort kInexact{50, 0.3};
constexpr double kReplanGrowth = 3;     // of the budget
constexpr Index kMovesPerRefresh = 64;  // images and gradients follow by linearity, and drift

// Along a move that is only roughly right.
double best_length(std::span<const SystemBlock> system_blocks) {
  double slope = 0, curving = 0;
  for (const SystemBlock& system_block : system_blocks) {
    const auto [own_slope, own_curving] =
        sum(system_block.rows,
            [d = In(system_block.G_dx), y = In(system_block.dual), f = In(system_block.dual_step)](
                Index j) { return std::array{d[j] * y[j], d[j] * f[j]}; });
    slope += own_slope, curving += own_curving;
  }
  return curving > 0 ? clip(-slope / curving, 0, 2) : 1;
}

}  // namespace

Graph::Graph(const Problem& problem, std::span<Block* const> blocks, const Indices& absorbed, In x,
             Context& context)
    : problem_(problem),
      context_(context),
      blocks_(blocks),
      absorbed_(absorbed),
      x_(x.begin(), x.end()) {
  std::vector<SystemBlock> system_blocks;
  for (const Block* block : blocks) {
    SystemBlock& system_block = system_blocks.emplace_back(block->G, problem.n);
    system_block.dual = system_block.W.diagonal = Vec(block->size);
    images_.emplace_back(block->G ? block->size : 0);
  }
  for (const Index i : absorbed) {
    SystemBlock& system_block = system_blocks.emplace_back(problem.terms[i], problem.n);
    system_block.dual.resize(system_block.rows);
    curved_ |= !system_block.idle;
    if (system_block.idle || system_block.matrix) continue;
    system_block.W.diagonal.resize(system_block.rows);
    hessian(*problem.terms[i].op, system_block.dual, system_block.W);
  }
  system_ = NormalSystem::reusing(context.workspace, std::move(system_blocks), problem.n);
  refresh();
}

void Graph::refresh() {
  for (Index i = 0; i < length(blocks_); ++i) {
    if (blocks_[i]->G) blocks_[i]->G->apply(x_, images_[i]);
  }
  for (Index k = 0; k < length(absorbed_); ++k) {
    const Term& term = problem_.terms[absorbed_[k]];
    const Scratch buffer(problem_.size_of(term));
    term.op->gradient(psplit::image(term.map, x_, buffer),
                      system_->blocks[length(blocks_) + k].dual);
  }
}

bool Graph::may_now_factor(double budget) const {
  return system_->kind() == NormalSystem::Kind::iterative &&
         budget > kReplanGrowth * planned_for_ &&
         budget > NormalSystem::setup_cost(system_->blocks, Columns(problem_.n));
}

void Graph::weigh(In weights, double drag, const Param& metric, double budget) {
  for (Index i = 0; i < length(blocks_); ++i) {
    const auto weight = [W = Out(system_->blocks[i].W.diagonal), omega = weights[i]](
                            Index j, double inverse) { W[j] = omega * inverse; };
    each(blocks_[i]->size, weight, blocks_[i]->inverse);
  }
  if (moves_ == 0 || may_now_factor(budget))
    system_->plan_repeated(planned_for_ = budget, kInexact);
  if (system_->has_factor()) context_.used.insert("factorisation");
  context_.work += system_->take_work();
  const Scratch shift(problem_.n);
  each(problem_.n, [=, out = shift.view()](Index j, double d) { out[j] = drag / d; }, metric);
  if (!system_->factor(shift))
    throw Breakdown{Status::numerical_error, "the squares of the data overflow", {}};
  const double work = system_->take_work();
  context_.work += work, price_ = work > 0 ? work : system_->price();
}

void Graph::project(std::span<const In> z) {
  for (Index i = 0; i < length(blocks_); ++i) {
    SystemBlock& system_block = system_->blocks[i];
    const auto pull = [out = Out(system_block.dual), W = In(system_block.W.diagonal), a = image(i),
                       z = z[i],
                       w = In(blocks_[i]->w)](Index j) { out[j] = W[j] * (a[j] - z[j]) + w[j]; };
    each(system_block.rows, pull);
  }
  const Scratch move(problem_.n);
  system_->balance({}, move);
  context_.work += system_->take_work();
  context_.forward_evals += curved_;
  const double way =
      system_->kind() == NormalSystem::Kind::iterative ? best_length(system_->blocks) : 1;
  add_scaled(way, move, x_);
  if (++moves_ % kMovesPerRefresh == 0) return refresh();
  for (Index i = 0; i < length(system_->blocks); ++i) {
    SystemBlock& system_block = system_->blocks[i];
    if (i >= length(blocks_)) {
      if (!system_block.idle) add_scaled(way, system_block.dual_step, system_block.dual);
    } else if (system_block.map) {
      add_scaled(way, system_block.G_dx, images_[i]);
    }
  }
}

void Graph::gradient(Out total) const {
  fill(total, 0);
  for (const SystemBlock& system_block : std::span(system_->blocks).subspan(blocks_.size()))
    add_adjoint(system_block.map, system_block.dual, total);
}

void Graph::report(Point& point) {
  for (const Index i : absorbed_) {
    const Term& term = problem_.terms[i];
    apply_map(term.map, term.op->traits().linear ? point.x : x_, point.p[i]);
    term.op->gradient(point.p[i], point.y[i]);
  }
}

}  // namespace psplit
