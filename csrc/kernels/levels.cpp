#include "kernels/levels.hpp"

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

// The level that would be right if every remaining key were above it is too low, so keys below it
// can be dropped (Michelot's method). Each pass either drops many keys or, by a factor, closes
// the gap to the true level.
WaterLevel water_level(Out keys, Out weights, double total) {
  if (keys.empty() || !all_finite(keys)) return {0, std::nan(""), 0, 0};
  const Index top = std::ranges::max_element(keys) - keys.begin();
  const double peak = keys[top];
  double level = -total / weights[top];
  for (double& key : keys) key -= peak;
  Index count = length(keys);
  for (bool first = true;; first = false) {
    const Index before = std::exchange(count, 0);
    for (Index j = 0; j < before; ++j) {
      const double key = keys[count] = keys[j];
      weights[count] = weights[j];
      count += key >= level;
    }
    if (count == before && !first) return {peak, -level, top, count};
    const auto [mass, weight] =
        sum(count, [=](Index j) { return std::array{weights[j] * keys[j], weights[j]}; });
    level = (mass - total) / weight;
  }
}

void pool_rising(Out x, const Param& metric) {
  struct Pool {
    double mean, mass;
    Index begin;
  };
  const ScratchOf<Pool> pools(length(x));
  Index count = 0;
  for (Index j = 0; j < length(x); ++j) {
    Pool pool{x[j], 1 / metric[j], j};
    for (; count > 0 && pools[count - 1].mean > pool.mean; --count) {
      const Pool& left = pools[count - 1];
      const double mass = left.mass + pool.mass;
      pool = {(left.mean * left.mass + pool.mean * pool.mass) / mass, mass, left.begin};
    }
    pools[count++] = pool;
  }
  for (Index end = length(x); count > 0; end = pools[--count].begin) {
    std::fill(x.begin() + pools[count - 1].begin, x.begin() + end, pools[count - 1].mean);
  }
}

void clip_partial_sums(Out y, const Param& low, const Param& high) {
  double total = 0, excess_before = 0;
  for (Index k = 0; k < length(y); ++k) {
    total += y[k];
    const double excess = k + 1 < length(y) ? total - clip(total, low[k], high[k]) : total;
    y[k] -= excess - excess_before;
    excess_before = excess;
  }
}

}  // namespace psplit
