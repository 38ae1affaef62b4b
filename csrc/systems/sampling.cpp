#include "systems/sampling.hpp"

#include "kernels/scalar.hpp"

namespace psplit {
namespace {

// A step on so many rows per column leaves about the inverse of that of the objective's error.
constexpr double kSampleRowsPerColumn = 50;
constexpr double kSampledFromColumns = 16;  // with fewer, a factor costs no more than a few passes

}  // namespace

double least_sample(const SystemBlock& block) {
  if (!block.map || block.matrix || !dense_view(*block.map) || !block.W.is_diagonal()) return 1;
  const auto columns = static_cast<double>(block.map->cols());
  const double share = kSampleRowsPerColumn * columns / static_cast<double>(block.rows);
  return columns >= kSampledFromColumns && share <= kLargestSample ? share : 1;
}

double least_sample(std::span<const SystemBlock> blocks) {
  double share = 1;
  for (const SystemBlock& block : blocks) share = std::min(share, least_sample(block));
  return share;
}

void keep_sample(double share, SystemBlock& block) {
  if (share >= 1 || least_sample(block) == 1) return;
  each(length(block.W.diagonal), [=, W = Out(block.W.diagonal), weight = 1 / share](Index r) {
    W[r] = evenly_spread(r) < share ? weight * W[r] : 0;
  });
}

}  // namespace psplit
