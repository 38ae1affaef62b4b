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
double best_length(std::span<const Addend> addends) {
  double slope = 0, bend = 0;
  for (const Addend& addend : addends) {
    const auto [own_slope, own_bend] =
        sum(addend.rows, [d = In(addend.image), y = In(addend.pull), f = In(addend.force)](
                             Index j) { return std::array{d[j] * y[j], d[j] * f[j]}; });
    slope += own_slope, bend += own_bend;
  }
  return bend > 0 ? clip(-slope / bend, 0, 2) : 1;
}

}  // namespace

Graph::Graph(const Problem& problem, std::span<Block* const> blocks, const Indices& absorbed, In x,
             Context& context)
    : problem_(problem),
      context_(context),
      blocks_(blocks),
      absorbed_(absorbed),
      x_(x.begin(), x.end()) {
  std::vector<Addend> addends;
  for (const Block* block : blocks) {
    Addend& addend = addends.emplace_back(block->G, problem.n);
    addend.pull = addend.W.diagonal = Vec(block->size);
    images_.emplace_back(block->G ? block->size : 0);
  }
  for (const Index i : absorbed) {
    Addend& addend = addends.emplace_back(problem.terms[i], problem.n);
    addend.pull.resize(addend.rows);
    curved_ |= !addend.idle;
    if (addend.idle || addend.matrix) continue;
    addend.W.diagonal.resize(addend.rows);
    hessian(*problem.terms[i].op, addend.pull, addend.W);
  }
  system_.emplace(std::move(addends), Columns(problem.n));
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
                      system_->addends[length(blocks_) + k].pull);
  }
}

bool Graph::may_now_factor(double budget) const {
  return system_->kind() == NormalSystem::Kind::iterative &&
         budget > kReplanGrowth * planned_for_ &&
         budget > NormalSystem::setup_cost(system_->addends, Columns(problem_.n));
}

void Graph::weigh(In weights, double drag, const Param& metric, double budget) {
  for (Index i = 0; i < length(blocks_); ++i) {
    const auto weight = [W = Out(system_->addends[i].W.diagonal), omega = weights[i]](
                            Index j, double inverse) { W[j] = omega * inverse; };
    each(blocks_[i]->size, weight, blocks_[i]->inverse);
  }
  using enum NormalSystem::Kind;
  if (system_->kind() == none || may_now_factor(budget)) {
    system_->plan_repeated(planned_for_ = budget, kInexact);
    if (system_->kind() == dense || system_->kind() == sparse)
      context_.used.insert("factorisation");
  }
  context_.work += system_->take_work();
  const Scratch shift(problem_.n);
  each(problem_.n, [=, out = shift.view()](Index j, double d) { out[j] = drag / d; }, metric);
  if (!system_->factor(shift))
    throw Breakdown{Status::numerical_error, "the squares of the data overflow", {}};
  context_.work += price_ = system_->take_work();
}

void Graph::project(std::span<const In> z) {
  for (Index i = 0; i < length(blocks_); ++i) {
    Addend& addend = system_->addends[i];
    const auto pull = [out = Out(addend.pull), W = In(addend.W.diagonal), a = image(i), z = z[i],
                       w = In(blocks_[i]->w)](Index j) { out[j] = W[j] * (a[j] - z[j]) + w[j]; };
    each(addend.rows, pull);
  }
  const Scratch move(problem_.n);
  system_->balance({}, move);
  context_.work += system_->take_work();
  context_.forward_evals += curved_;
  const double way =
      system_->kind() == NormalSystem::Kind::iterative ? best_length(system_->addends) : 1;
  add_scaled(way, move, x_);
  if (++moves_ % kMovesPerRefresh == 0) return refresh();
  for (Index i = 0; i < length(system_->addends); ++i) {
    Addend& addend = system_->addends[i];
    if (i >= length(blocks_)) {
      if (!addend.idle) add_scaled(way, addend.force, addend.pull);
    } else if (addend.map) {
      add_scaled(way, addend.image, images_[i]);
    }
  }
}

void Graph::gradient(Out total) const {
  fill(total, 0);
  for (const Addend& addend : std::span(system_->addends).subspan(blocks_.size()))
    add_adjoint(addend.map, addend.pull, total);
}

void Graph::report(Point& point) {
  for (const Index i : absorbed_) {
    const Term& term = problem_.terms[i];
    apply_map(term.map, term.op->traits().linear ? point.x : x_, point.p[i]);
    term.op->gradient(point.p[i], point.y[i]);
  }
}

}  // namespace psplit
