#include "methods/douglas_rachford/lifting.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "systems/normal_system.hpp"

namespace psplit {
namespace {

// Moves a term whose map ends in that of a block to the forward step of that block.
bool share_block(const Problem& problem, Index term, Layout& blocks) {
  const MapPtr& map = problem.terms[term].map;
  const Composite* parts = map ? map->as<Composite>() : nullptr;
  if (!parts || !problem.terms[term].op->traits().potential) return false;
  for (BlockSpec& block : blocks) {
    if (!same_map(problem.map_of(block), parts->inner())) continue;
    block.inner.resize(block.smooth.size());
    block.smooth.push_back(term);
    block.inner.push_back(parts->outer());
    return true;
  }
  return false;
}

BlockSpec block_of_loss(const Problem& problem, Index term) {
  BlockSpec block = problem.layout->back();
  block.prox = {};
  block.smooth = {term};
  block.map = problem.terms[term].map;
  return block;
}

}  // namespace

Lifting lift(const Problem& problem, double budget) {
  Lifting lifting{*problem.layout};
  const Index last = length(lifting.blocks) - 1;
  const Columns columns(problem.n);
  std::vector<SystemBlock> system_blocks;
  for (const BlockSpec& block : lifting.blocks)
    system_blocks.emplace_back(problem.map_of(block), problem.n);
  lifting.least_cost = NormalSystem::least_cost(system_blocks, columns);
  // Operators that are no gradients leave a lone block nothing to gain from a second.
  if (last == 0 && !problem.all(&Traits::potential)) return lifting;
  const auto admits = [&](const Term& term) {
    system_blocks.emplace_back(term, problem.n);
    const double cost = NormalSystem::least_cost(system_blocks, columns);
    if (system_blocks.back().is_diagonal() || cost <= budget ||
        NormalSystem::grid_of(system_blocks))
      return (lifting.least_cost = cost, true);
    system_blocks.pop_back();
    return lifting.complete = false;
  };
  for (const Index i : std::exchange(lifting.blocks[last].smooth, {})) {
    const Term& term = problem.terms[i];
    const Traits& traits = term.op->traits();
    const bool known = traits.potential && !traits.opaque;
    if (known && traits.affine && admits(term)) {
      lifting.absorbed.push_back(i);
    } else if (traits.potential && !traits.affine && !is_direct(term) && admits(term)) {
      lifting.blocks.push_back(block_of_loss(problem, i));
    } else if (!share_block(problem, i, lifting.blocks)) {
      lifting.blocks[last].smooth.push_back(i);
    }
  }
  lifting.setup_cost = NormalSystem::setup_cost(system_blocks, columns);
  lifting.on_grid = NormalSystem::grid_of(system_blocks);
  return lifting;
}

}  // namespace psplit
