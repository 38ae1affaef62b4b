// For products in which every shard adds to the whole result.
#pragma once

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"

namespace psplit {

inline constexpr Index kMatrixGrain = 1 << 15;  // entries of a dense matrix per shard
inline constexpr Index kTriangleShardRows = 128;
inline constexpr Index kAddsPerElement = 4;  // additions that count as one element of kVectorGrain

// y = the sum over shards of what add(shard, partial) adds to a zeroed vector of its own.
// `work` is how many entries the shards read in all.
template <class Add>
void sum_shards(Index shards, Index work, Out y, const Add& add) {
  const Index n = length(y);
  const Index stride = (n + 7) / 8 * 8;
  const Scratch partials((shards - 1) * stride);
  run_tasks(
      shards,
      [&](Index s) {
        const Out partial = s == 0 ? y : partials.subspan((s - 1) * stride, n);
        std::ranges::fill(partial, 0.0);
        add(s, partial);
      },
      schedule_for(work));
  if (shards == 1) return;
  each_range(n, n * shards / kAddsPerElement, [=, partials = partials.view()](Range range) {
    for (Index s = 0; s + 1 < shards; ++s) {
      for (Index j = range.begin; j < range.end; ++j) y[j] += partials[s * stride + j];
    }
  });
}

// Enough rows per shard that the partial vectors stay small beside the matrix.
inline Index triangle_shard_count(Index n) {
  return std::min(shard_count(n * n / 2, kMatrixGrain), shard_count(n, kTriangleShardRows));
}

// Rows that hold an equal share of a lower triangle.
inline Range triangle_shard(Index n, Index count, Index index) {
  const auto edge = [&](Index k) {
    const double share = std::sqrt(static_cast<double>(k) / static_cast<double>(count));
    return k == count ? n : static_cast<Index>(share * static_cast<double>(n)) / 8 * 8;
  };
  return {edge(index), edge(index + 1)};
}

}  // namespace psplit
