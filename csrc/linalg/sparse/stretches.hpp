// Lines of a sparse matrix that repeat the one before, moved along by one place, as in differences
// and bands. Their entries lie on diagonals, which need no indices and can be taken in vectors.
#pragma once

#include <algorithm>
#include <vector>

#include "kernels/types.hpp"

namespace psplit {

struct Stretch {
  Index first, size;  // in lines
  bool even = false;  // the values repeat too, so that only those of the first line need be read
};

// A stretch is cut at the first length, so that it stays in cache from one diagonal to the next.
// Below the second, on average, loops along diagonals are slower than loops over indices.
inline constexpr Index kLongestStretch = 256, kLeastMeanStretch = 12;

// Covers the lines in order. Empty if they are too irregular.
template <class Start, class Position>
std::vector<Stretch> find_stretches(Index lines, const Start* start, const Position* position) {
  std::vector<Stretch> stretches;
  for (Index i = 0; i < lines; ++i) {
    const Index begin = start[i], count = start[i + 1] - begin;
    bool repeats =
        i > 0 && stretches.back().size < kLongestStretch && begin - start[i - 1] == count;
    for (Index k = begin; repeats && k < begin + count; ++k)
      repeats = position[k] == position[k - count] + 1;
    if (!repeats) stretches.push_back({i, 0});
    ++stretches.back().size;
    if (length(stretches) * kLeastMeanStretch > lines) return {};
  }
  return stretches;
}

// The last `ignored` entries of each line may differ.
template <class Value>
void mark_even(std::span<Stretch> stretches, const Index* start, const Value* values,
               Index ignored = 0) {
  for (auto& [first, size, even] : stretches) {
    const Value* line = values + start[first];
    const Index count = start[first + 1] - start[first];
    even = true;
    for (Index i = 1; even && i < size; ++i)
      even = std::equal(line, line + count - ignored, line + i * count);
  }
}

}  // namespace psplit
