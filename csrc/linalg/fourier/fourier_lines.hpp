// Brings the lines of an array into the lanes of registers, a group at a time.
#pragma once

#include <utility>

#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "linalg/fourier/fft.hpp"

namespace psplit::fourier {

// Points that a thread takes along one axis: fewer do not repay waking it.
inline constexpr Index kPointsPerShard = 1 << 13;

inline constexpr Index kCacheLine = 8;  // in doubles

inline Index lane_count() {
  return vectorised([](auto lanes) { return Index{lanes()}; });
}

constexpr Index groups_of(Index count, Index size) { return (count + size - 1) / size; }

// Room for whole pairs of the widest registers, and a line more: at a distance of a power of two,
// the points of a line would all fall in one set of the cache.
constexpr Index padded_pitch(Index n) {
  return (2 * groups_of(n, 2 * kCacheLine) + 1) * kCacheLine;
}

// Calls body(lanes, group, work) for each group of an array of so many points, with `room` Points.
template <class Body>
void each_group(Index groups, Index points, Index room, const Body& body) {
  const Index shards = std::min(groups, shard_count(points, kPointsPerShard));
  run_tasks(shards, [&](Index s) {
    vectorised([&](auto lanes) {
      const ScratchOf<Points<lanes()>> work(room);
      const Range range = shard(groups, shards, s);
      for (Index group = range.begin; group < range.end; ++group) body(lanes, group, work.data());
    });
  });
}

// Lines that lie side by side, of which only `left` remain. The other lanes are zero.
template <int W>
Pack<double, W> load_some(const double* from, Index left) {
  if (left >= W) [[likely]]
    return load<W>(from);
  return [&]<int... I>(std::integer_sequence<int, I...>) {
    return Pack<double, W>{(I < left ? from[I] : 0.0)...};
  }(std::make_integer_sequence<int, W>{});
}

template <int W>
void store_some(double* to, Index left, const Pack<double, W>& pack) {
  if (left >= W) [[likely]]
    return store(to, pack);
#pragma GCC unroll 8
  for (int i = 0; i < W; ++i) {
    if (i < left) to[i] = pack[i];
  }
}

// W real parts, and then W imaginary parts.
template <int W>
Points<W> load_pair(const double* from, Index left) {
  if (left <= W) return {load_some<W>(from, left), Pack<double, W>{}};
  return {load<W>(from), load_some<W>(from + W, left - W)};
}

template <int W>
void store_pair(double* to, Index left, const Points<W>& points) {
  store_some<W>(to, left, points.re);
  if (left > W) store_some<W>(to + W, left - W, points.im);
}

// Lines that are each contiguous.
template <int W>
struct Rows {
  double* start[W];

  Pack<double, W> read(Index j) const {
    return [&]<int... I>(std::integer_sequence<int, I...>) {
      return Pack<double, W>{start[I][j]...};
    }(std::make_integer_sequence<int, W>{});
  }

  void write(Index j, const Pack<double, W>& pack) const {
#pragma GCC unroll 8
    for (int i = 0; i < W; ++i) start[i][j] = pack[i];
  }
};

}  // namespace psplit::fourier
