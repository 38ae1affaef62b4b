#include "kernels/quantised_matrix.hpp"

#include <cstring>

#include "kernels/pack.hpp"
#include "kernels/shard_sums.hpp"
#include "kernels/tile_product.hpp"

namespace psplit {
namespace {

// The rows of a bundle are interleaved in runs, so that a product reads one stream.
constexpr Index kBundle = 8;
using tiles::kGroup, tiles::kRun, tiles::kSide;
constexpr Index kGroupsOfTile = 2;  // that share the unpacking of one
constexpr Index kAhead = 8192;      // bytes

// Each shard has partial vectors to clear and add up, and more of them with many vectors.
constexpr Index kQuantisedShardRows = 256, kGroupShardRows = 1000, kMostQuantisedShards = 32;

// Floors that keep reciprocals finite, and products clear of the slow subnormals.
constexpr float kLeastRowTop = 1e-12f;
constexpr double kLeastVectorTop = 1e-300, kLeastEntryShare = 1e-12;

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }

float largest_size(std::span<const float> entries) {
  std::int32_t top = 0;  // positive floats are ordered as their bits are
  for (const float entry : entries)
    top = std::max(top, std::bit_cast<std::int32_t>(std::abs(entry)));
  return std::bit_cast<float>(top);
}

template <int Width>
Pack<float, Width> load_bytes(const std::int8_t* from) {
  return __builtin_convertvector(load<Width, std::int32_t>(from), Pack<float, Width>);
}

}  // namespace

QuantisedMatrix::QuantisedMatrix(const Dense& M)
    : n_(M.rows),
      padded_(round_up(n_, kRun)),
      diagonal_(n_),
      roots_(n_),
      units_(round_up(n_, kSide)),
      starts_{0} {
  Vec inverse_roots(n_);
  for (Index i = 0; i < n_; ++i) {
    roots_[i] = std::sqrt(greater(diagonal_[i] = M(i, i), 0));
    inverse_roots[i] = roots_[i] > 0 ? 1 / roots_[i] : 0;
  }
  for (Index i = 0; i < padded_; i += kBundle) {
    starts_.push_back(starts_.back() + kBundle * round_up(i + kBundle, kRun));
  }
  bytes_ = allocate_pages<std::int8_t>(starts_.back() + 2 * kAhead);
  const Index shards = triangle_shard_count(padded_);
  run_tasks(shards, [&](Index s) {
    const Range rows = triangle_shard(padded_, shards, s);
    const ScratchOf<float> scaled(kBundle * padded_);
    vectorised([&](auto) {
      for (Index i = rows.begin; i < rows.end; i += kBundle)
        round_bundle(M, i, inverse_roots, scaled);
    });
  });
}

// The bytes of row i from column j, which is a multiple of kRun.
std::int8_t* QuantisedMatrix::run(Index i, Index j) const {
  return &bytes_[starts_[i / kBundle] + j * kBundle + i % kBundle * kRun];
}

// The rows of a bundle are read side by side, which keeps more of memory busy.
void QuantisedMatrix::round_bundle(const Dense& M, Index first, In inverse_roots, Floats scaled) {
  const Index width = round_up(first + kBundle, kRun);
  for (Index begin = 0; begin < width; begin += kTile) {
    for (Index r = 0; r < kBundle; ++r) {
      const Index i = first + r < n_ ? first + r : 0, end = std::min(begin + kTile, i);
      float* out = &scaled[r * width];
      M.visit([&, own = inverse_roots[i]](const auto* data) {
        PSPLIT_INDEPENDENT
        for (Index j = begin; j < end; ++j) {
          out[j] = static_cast<float>(clip(data[i * M.stride + j] * inverse_roots[j] * own, -1, 1));
        }
      });
      for (Index j = std::max(begin, end); j < std::min(begin + kTile, width); ++j) out[j] = 0;
    }
  }
  for (Index r = 0; r < kBundle; ++r) {
    const float* row = &scaled[r * width];
    const float top = largest_size(scaled.subspan(r * width, width));
    const float inverse = 1 / (units_[first + r] = std::max(top, kLeastRowTop) / 127);
    const ScratchOf<std::int8_t> rounded(width);
    std::int8_t* out = rounded.data();
    // The addition leaves the nearest integer in the low bits.
    PSPLIT_INDEPENDENT
    for (Index j = 0; j < width; ++j)
      out[j] = static_cast<std::int8_t>(std::bit_cast<std::int32_t>(row[j] * inverse + 0x1.8p23f));
    for (Index j = 0; j < width; j += kRun) std::memcpy(run(first + r, j), out + j, kRun);
  }
}

// u = roots * x, over a factor that keeps it in the range of float32. Returns the factor.
double QuantisedMatrix::normalise(In x, Floats u) const {
  const In roots = roots_;
  const double top = largest(n_, [=](Index j) { return std::abs(roots[j] * x[j]); });
  const double inverse = top > kLeastVectorTop ? 1 / top : 0;
  each(n_, [=](Index j) {
    const double entry = roots[j] * x[j] * inverse;
    u[j] = static_cast<float>(std::abs(entry) < kLeastEntryShare ? 0 : entry);
  });
  std::fill(u.begin() + n_, u.end(), 0.0f);
  return top;
}

// Each entry of one bundle counts once for its row and once for its column.
template <int Width>
void QuantisedMatrix::sweep(Index first, const float* u, float* v) const {
  Pack<float, Width> dots[kBundle] = {};
  float factors[kBundle];
  for (Index r = 0; r < kBundle; ++r) factors[r] = units_[first + r] * u[first + r];
  const std::int8_t* bytes = run(first, 0);
  for (Index j = 0; j < first + kBundle; j += Width) {
    const auto us = load<Width, float>(u + j);
    auto vs = load<Width, float>(v + j);
    const std::int8_t* here = bytes + (j & -kRun) * kBundle + (j & (kRun - 1));
    // The processor's own prefetcher does not keep one stream fed.
    for (const Index line : {0, 64}) __builtin_prefetch(here + kAhead + line, 0, 2);
#pragma GCC unroll 8
    for (Index r = 0; r < kBundle; ++r) {
      const auto entries = load_bytes<Width>(here + r * kRun);
      dots[r] += entries * us;
      vs += entries * factors[r];
    }
    store(v + j, vs);
  }
  for (Index r = 0; r < kBundle; ++r) v[first + r] += units_[first + r] * total(dots[r]);
}

void QuantisedMatrix::multiply(In x, Out y) const {
  const Index shards = std::min(shard_count(n_, kQuantisedShardRows), kMostQuantisedShards);
  const ScratchOf<float> u(padded_), partials(shards * padded_);
  const double factor = normalise(x, u);
  run_tasks(
      shards,
      [&](Index s) {
        const Range rows = triangle_shard(padded_, shards, s);
        float* v = &partials[s * padded_];
        std::fill_n(v, padded_, 0.0f);
        vectorised([&](auto lanes) {
          for (Index i = rows.begin; i < rows.end; i += kBundle) sweep<2 * lanes()>(i, u.data(), v);
        });
      },
      schedule_for(starts_.back() / 8));
  each_range(n_, n_ * shards / kAddsPerElement, [=, this, v = partials.view()](Range range) {
    for (Index s = 1; s < shards; ++s) {
      for (Index j = range.begin; j < range.end; ++j) v[j] += v[s * padded_ + j];
    }
    for (Index j = range.begin; j < range.end; ++j) {
      y[j] = factor * roots_[j] * v[j] + diagonal_[j] * x[j];
    }
  });
}

// Vectors that are multiplied together, as words of the tiles' arithmetic.
struct QuantisedMatrix::Group {
  void *plain, *weighted;  // u, and the units times u over their size
  float sizes[kGroup];
  double factors[kGroup];  // from the sums back to the user's units
};

template <int Width>
void QuantisedMatrix::prepare(In X, Group& group) const {
  using Words = tiles::Words<Width>;
  const Index rows = length(units_);
  const ScratchOf<float> u(rows), w(rows);
  for (Index k = 0; k < kGroup; ++k) {
    if (k * n_ < length(X)) group.factors[k] = normalise(X.subspan(k * n_, n_), u) / Words::kTop;
    if (k * n_ == length(X)) std::ranges::fill(u, 0.0f);
    for (Index j = 0; j < rows; ++j) w[j] = units_[j] * u[j];
    group.sizes[k] = std::max(largest_size(w), kLeastRowTop * static_cast<float>(kLeastEntryShare));
    for (Index j = 0; j < rows / Words::kDepth; ++j) {
      const Index at = j * kGroup + k, from = j * Words::kDepth;
      static_cast<typename Words::Word*>(group.plain)[at] = Words::of(&u[from], Words::kTop);
      static_cast<typename Words::Word*>(group.weighted)[at] =
          Words::of(&w[from], Words::kTop / group.sizes[k]);
    }
  }
}

// As sweep(), for the tiles from row `top` and some groups. Each group has its own sums.
template <int Width>
void QuantisedMatrix::sweep_many(Index top, std::span<const Group> groups, float* sums) const {
  using Tile = tiles::Tile<Width>;
  static constexpr std::int8_t kBeyond[2 * kRun] = {};
  Tile tile;
  for (Index left = 0; left <= top; left += kSide) {
    for (Index first = top; first < top + kSide; first += kBundle) {
      for (Index j = left; j < left + kSide; j += kRun) {
        const bool stored = first < padded_ && j < first + kBundle;
        const std::int8_t* bytes = stored ? run(first, j) : nullptr;
        for (Index r = 0; r < kBundle; r += 2) {
          if (stored && r % 4 == 0) __builtin_prefetch(bytes + r * kRun + kBundle * kSide, 0, 2);
          tile.set_runs(first - top + r, j - left, stored ? bytes + r * kRun : kBeyond);
        }
      }
    }
    for (Index g = 0; g < length(groups); ++g) {
      const auto from = [](const void* words, Index row) {
        return static_cast<const typename Tile::Word*>(words) + row / Tile::kDepth * kGroup;
      };
      float* own = sums + g * kGroup * length(units_);
      tile.add_product(from(groups[g].plain, left), &units_[top], own + top * kGroup);
      tile.add_transposed(from(groups[g].weighted, top), groups[g].sizes, own + left * kGroup);
    }
  }
}

void QuantisedMatrix::multiply_many(Index count, In X, Out Y) const {
  const Index rows = length(units_), size = kGroup * rows,
              shards = shard_count(n_, kGroupShardRows);
  const ScratchOf<Group> groups((count + kGroup - 1) / kGroup);
  const ScratchOf<std::byte> words(2 * length(groups) * size * sizeof(float));
  const ScratchOf<float> V(shards * length(groups) * size);
  const auto members = [&](auto all, Index g) {
    return all.subspan(g * kGroup * n_, std::min(kGroup, count - g * kGroup) * n_);
  };
  run_tasks(length(groups), [&](Index g) {
    groups[g].plain = &words[2 * g * size * sizeof(float)];
    groups[g].weighted = &words[(2 * g + 1) * size * sizeof(float)];
    vectorised([&](auto lanes) { prepare<2 * lanes()>(members(X, g), groups[g]); });
  });
  const Index teams = (length(groups) + kGroupsOfTile - 1) / kGroupsOfTile;
  const auto add_up = [&](Index task) {
    const Range own = shard(length(groups), teams, task / shards);
    const Index s = task % shards;
    float* sums = &V[(s * length(groups) + own.begin) * size];
    std::fill_n(sums, own.size() * size, 0.0f);
    vectorised([&](auto lanes) {
      for (Index top = s * kSide; top < rows; top += shards * kSide)
        sweep_many<2 * lanes()>(top, {&groups[own.begin], &groups[own.end - 1] + 1}, sums);
    });
  };
  run_tasks(teams * shards, add_up, Schedule::dynamic);
  run_tasks(length(groups), [&](Index g) {
    float* v = &V[g * size];
    for (Index s = 1; s < shards; ++s)
      each(size, [=, part = v + s * length(groups) * size](Index at) { v[at] += part[at]; });
    const In x = members(X, g);
    const Out y = members(Y, g);
    for (Index k = 0; k * n_ < length(x); ++k) {
      for (Index j = 0; j < n_; ++j)
        y[k * n_ + j] =
            groups[g].factors[k] * roots_[j] * v[j * kGroup + k] + diagonal_[j] * x[k * n_ + j];
    }
  });
}

}  // namespace psplit
