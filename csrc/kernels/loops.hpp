// Fused passes over vectors: each is sharded among threads and vectorised.
//
// A body is called as body(j, params[j]...). It may write element j of any vector, and should
// capture spans and numbers by value.
#pragma once

#include <array>
#include <cmath>

#include "kernels/isa.hpp"
#include "kernels/pack.hpp"
#include "kernels/parallel.hpp"
#include "kernels/param.hpp"

namespace psplit {

// Elements per shard: fewer do not repay waking a thread.
inline constexpr Index kVectorGrain = 1 << 14;

// Calls body(range) on each shard of [0, n).
template <class Body>
void each_range(Index n, Index work, const Body& body) {
  const Index shards = shard_count(work, kVectorGrain);
  run_tasks(shards, [&](Index s) {
    const Range range = shard(n, shards, s);
    vectorised([=](auto) { body(range); });
  });
}

namespace detail {

template <class Body, class... Tiles>
void each_in_tile(Index begin, Index count, const Body& body, const Tiles*... tiles) {
  PSPLIT_INDEPENDENT
  for (Index i = 0; i < count; ++i) body(begin + i, tiles[i]...);
}

template <std::size_t K, std::size_t Width, class Combine, class Body, class... Tiles>
void fold_tile(double (&lanes)[K][Width], Index begin, Index count, Combine combine,
               const Body& body, const Tiles*... tiles) {
  PSPLIT_INDEPENDENT
#pragma GCC unroll 1  // unrolled first, it would not be vectorised
  for (Index i = 0; i < count; ++i) {
    const std::array<double, K> terms{body(begin + i, tiles[i]...)};
#pragma GCC unroll 16
    for (std::size_t k = 0; k < K; ++k) lanes[k][i] = combine(lanes[k][i], terms[k]);
  }
}

// One accumulator per position in a short tile: the order of operations is fixed by the source, so
// the compiler needs no licence to reassociate.
template <std::size_t K, int Lanes, class Combine, class Body, class... Params>
std::array<double, K> fold_range(Range range, Combine combine, const Body& body,
                                 const Params&... params) {
  constexpr Index kWidth = K <= 2 ? 4 * Lanes : Lanes;
  alignas(64) double lanes[K][kWidth];
#pragma GCC unroll 16
  for (auto& row : lanes) {
#pragma GCC unroll 4
    for (Index i = 0; i < kWidth; i += Lanes) store(row + i, Pack<double, Lanes>{});
  }
  Index begin = range.begin;
  for (; begin + kWidth <= range.end; begin += kWidth) {
    fold_tile(lanes, begin, kWidth, combine, body, params.tile(begin)...);
  }
  if (begin < range.end)
    fold_tile(lanes, begin, range.end - begin, combine, body, params.tile(begin)...);
  std::array<double, K> result;
#pragma GCC unroll 16
  for (std::size_t k = 0; k < K; ++k) {
    auto pack = load<Lanes>(lanes[k]);
    for (Index i = Lanes; i < kWidth; i += Lanes) pack = combine(pack, load<Lanes>(lanes[k] + i));
    result[k] = reduce(pack, combine);
  }
  return result;
}

template <class Combine, class Body, class... Params>
auto fold(Index n, Combine combine, const Body& body, const Params&... params) {
  using Result = decltype(body(Index{0}, params[0]...));
  constexpr std::size_t K = sizeof(Result) / sizeof(double);
  const Index shards = shard_count(n, kVectorGrain);
  std::array<double, K> partial[kMaxShards];
  run_tasks(shards, [&](Index s) {
    const Range range = shards == 1 ? Range{0, n} : shard(n, shards, s, kTile);
    partial[s] = vectorised([range, combine, body, &params...](auto lanes) {
      return fold_range<K, lanes()>(range, combine, body, params...);
    });
  });
  for (Index s = 1; s < shards; ++s) {
    for (std::size_t k = 0; k < K; ++k) partial[0][k] = combine(partial[0][k], partial[s][k]);
  }
  if constexpr (std::is_same_v<Result, double>) {
    return partial[0][0];
  } else {
    return partial[0];
  }
}

}  // namespace detail

template <class Body, class... Params>
void each(Index n, const Body& body, const Params&... params) {
  const Index shards = shard_count(n, kVectorGrain);
  run_tasks(shards, [&](Index s) {
    const Range range = shards == 1 ? Range{0, n} : shard(n, shards, s, kTile);
    vectorised([range, body, &params...](auto) {
      const Index tile = sizeof...(Params) == 0 ? range.size() : kTile;
      for (Index begin = range.begin; begin < range.end; begin += tile) {
        detail::each_in_tile(begin, std::min(tile, range.end - begin), body, params.tile(begin)...);
      }
    });
  });
}

// The sum of what the body returns: a double, or a std::array of several.
template <class Body, class... Params>
auto sum(Index n, const Body& body, const Params&... params) {
  return detail::fold(n, Plus{}, body, params...);
}

// The largest of zero and what the body returns.
template <class Body, class... Params>
auto largest(Index n, const Body& body, const Params&... params) {
  return detail::fold(n, Greater{}, body, params...);
}

}  // namespace psplit
