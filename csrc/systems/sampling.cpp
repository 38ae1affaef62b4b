#include "systems/sampling.hpp"

#include "kernels/scalar.hpp"

namespace psplit {
namespace {

// A step on so many rows per column leaves about the inverse of that of the objective's error.
constexpr double kSampleRowsPerColumn = 50;
constexpr double kSampledFromColumns = 16;  // with fewer, a factor costs no more than a few passes

}  // namespace

double least_sample(const Addend& addend) {
  if (!addend.map || addend.matrix || !dense_view(*addend.map) || !addend.W.is_diagonal()) return 1;
  const auto columns = static_cast<double>(addend.map->cols());
  const double share = kSampleRowsPerColumn * columns / static_cast<double>(addend.rows);
  return columns >= kSampledFromColumns && share <= kLargestSample ? share : 1;
}

double least_sample(std::span<const Addend> addends) {
  double share = 1;
  for (const Addend& addend : addends) share = std::min(share, least_sample(addend));
  return share;
}

void keep_sample(double share, Addend& addend) {
  if (share >= 1 || least_sample(addend) == 1) return;
  each(length(addend.W.diagonal), [=, W = Out(addend.W.diagonal), weight = 1 / share](Index r) {
    W[r] = evenly_spread(r) < share ? weight * W[r] : 0;
  });
}

}  // namespace psplit
