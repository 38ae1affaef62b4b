#include "problem/block.hpp"

#include "kernels/vector.hpp"
#include "problem/equilibration.hpp"

namespace psplit {
namespace {

// In the unit of LinearMap::cost().
constexpr double kWorthATeam = 4e4;    // for all blocks: less does not repay waking the threads
constexpr double kKernelsScale = 1e5;  // per thread: below this, kernels have too few shards

// The total cost over the greatest, which bounds the gain from running blocks side by side. It must
// reach the first or, where the kernels could use the team instead, the second per thread.
constexpr double kLeastSpeedup = 1.3, kLeastBlocksPerThread = 1.5;
constexpr double kUneven = 1.5;  // the greatest cost over the mean, from which even shares idle

}  // namespace

Block::Block(const Problem& problem, const BlockSpec& block_spec, Context& context, Vectors vectors)
    : spec(block_spec),
      G(problem.map_of(spec)),
      size(G ? G->rows() : problem.n),
      prox(make_resolvent(problem, spec.prox, size)),
      smooth(problem, spec, size, context),
      t(zeros(vectors == Vectors::all ? size : 0)),
      x(zeros(length(t))),
      y(zeros(length(t))),
      b(zeros(smooth.empty() ? 0 : length(t))),
      w(zeros(length(t))) {
  if (G || !context.scaling->congruent) return;
  const Indices terms = terms_of(spec.prox);
  prox->diagonal_steps |= terms.size() == 1 && !problem.terms[terms[0]].map &&
                          problem.terms[terms[0]].op->as<Congruent>();
}

void Block::complete() {
  if (!smooth.empty()) smooth.evaluate(x, b);
  complete_from_b();
}

void Block::complete_from_b() {
  const auto subgradient = [t = In(t), x = In(x), y = Out(y), penalty = 1 / rho_used](
                               Index j, double e) { y[j] = (t[j] - x[j]) * penalty * e; };
  each(size, subgradient, inverse);
  if (!b.empty()) add_scaled(1, b, y);
}

void Block::report(Point& point) const {
  prox->report(t, {rho_used, metric}, x, point);
  smooth.report(point);
}

std::vector<Block> make_blocks(const Problem& problem, Context& context, Block::Vectors vectors) {
  std::vector<Block> blocks;
  blocks.reserve(problem.layout->size());
  for (const BlockSpec& spec : *problem.layout)
    blocks.emplace_back(problem, spec, context, vectors);
  return blocks;
}

void load_duals(std::span<Block> blocks, const Start& start) {
  const std::span<Block> leading = blocks.first(blocks.size() - 1);
  const bool state_fits =
      std::ranges::equal(leading, start.state.w,
                         [](const Block& block, const Vec& w) { return block.size == length(w); });
  for (Index i = 0; state_fits && i < length(leading); ++i) leading[i].w = start.state.w[i];
}

void sum_adjoints(std::span<const Block> blocks, Vec Block::* member, Out total) {
  if (blocks.size() == 1) return fill(total, 0);
  adjoint_map(blocks[0].G, blocks[0].*member, total);
  for (const Block& block : blocks.subspan(1, blocks.size() - 2))
    add_adjoint(block.G, block.*member, total);
}

BlockLoop::BlockLoop(Indices members, const Vec& costs, bool calls_python)
    : members_(std::move(members)) {
  double total = 0, most = 0;
  for (const Index i : members_) {
    total += costs[i];
    most = std::max(most, costs[i]);
  }
  const bool kernels_scale = most > kKernelsScale * Team::size();
  const bool dominated =
      most * (kernels_scale ? kLeastBlocksPerThread * Team::size() : kLeastSpeedup) > total;
  parallel_ = Team::size() > 1 && !calls_python && total > kWorthATeam && !dominated;
  if (most * static_cast<double>(members_.size()) > kUneven * total) schedule_ = Schedule::dynamic;
}

}  // namespace psplit
