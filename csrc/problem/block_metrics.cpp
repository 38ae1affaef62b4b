#include "problem/block_metrics.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/spectrum.hpp"
#include "problem/equilibration.hpp"

namespace psplit {
namespace {

constexpr Index kRoughNormSteps = 6;  // of Lanczos: the norm only balances the blocks

}  // namespace

void set_metrics(std::span<Block> blocks, const Param& metric, bool per_row) {
  blocks.back().set_metric(metric);
  for (Index i = 0; i + 1 < length(blocks); ++i) {
    Block& block = blocks[i];
    block.metric = row_metric(block.G, block.size, metric, per_row && block.prox->diagonal_steps);
    const double norm =
        stacked_norm(blocks.subspan(i, 1), metric, blocks.back().size, kRoughNormSteps);
    block.set_metric(block.metric.times(norm > 0 ? norm : 1));
  }
}

double stacked_norm(std::span<const Block> leading, const Param& metric, Index n, Index steps) {
  if (leading.size() == 1 && metric.uniform() && leading[0].metric.uniform()) {
    const double bound = leading[0].G ? norm_bound(*leading[0].G) : 1;
    if (bound < kInf) return square(bound) * metric[0] / leading[0].metric[0];
  }
  const auto product = [&](In in, Out out) {
    const Scratch x(n), pulled_back(n);
    each(n, [=, x = x.view()](Index j, double d) { x[j] = std::sqrt(d) * in[j]; }, metric);
    fill(out, 0);
    for (const Block& block : leading) {
      const Scratch y(block.size);
      apply_map(block.G, x, y);
      each(block.size, [y = y.view()](Index j, double d) { y[j] /= d; }, block.metric);
      const In back = adjoint_image(block.G, y, pulled_back);
      each(n, [=](Index j, double d) { out[j] += std::sqrt(d) * back[j]; }, metric);
    }
  };
  return estimate_spectrum(n, product, steps).greatest;
}

}  // namespace psplit
