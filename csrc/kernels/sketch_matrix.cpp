#include "kernels/sketch_matrix.hpp"

#include <sys/mman.h>

#include <cstring>

#include "kernels/pack.hpp"
#include "kernels/shard_sums.hpp"

namespace psplit {
namespace {

// The rows of a bundle are interleaved in runs, so that a product reads one stream.
constexpr Index kBundle = 8, kRun = 16;
constexpr Index kGroup = 16, kBand = 128;  // vectors, and columns, that stay in the first cache
constexpr Index kAhead = 8192;             // bytes

// Each shard has partial vectors to clear and add up, and more of them with many vectors.
constexpr Index kSketchShardRows = 256, kGroupShardRows = 1500, kMostSketchShards = 32;

// Floors that keep reciprocals finite, and products clear of the slow subnormals.
constexpr float kLeastRowTop = 1e-12f;
constexpr double kLeastVectorTop = 1e-300, kLeastEntryShare = 1e-12;

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }

// Faulting in small pages would take longer than filling them.
std::int8_t* allocate(Index bytes) {
  constexpr Index kHugePage = 1 << 21;
  constexpr Index kHugeFrom = 4 * kHugePage;  // so that rounding up wastes little
  const Index unit = bytes >= kHugeFrom ? kHugePage : 64;
  void* memory = std::aligned_alloc(unit, round_up(bytes, unit));
  if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (unit == kHugePage) madvise(memory, bytes / unit * unit, MADV_HUGEPAGE);
#endif
  return static_cast<std::int8_t*>(memory);
}

template <int Width>
Pack<float, Width> load_bytes(const std::int8_t* from) {
  return __builtin_convertvector(load<Width, std::int32_t>(from), Pack<float, Width>);
}

}  // namespace

SketchMatrix::SketchMatrix(const Dense& M)
    : n_(M.rows),
      padded_(round_up(n_, kRun)),
      diagonal_(n_),
      roots_(n_),
      units_(padded_),
      starts_{0} {
  Vec inverse_roots(n_);
  for (Index i = 0; i < n_; ++i) {
    roots_[i] = std::sqrt(greater(diagonal_[i] = M(i, i), 0));
    inverse_roots[i] = roots_[i] > 0 ? 1 / roots_[i] : 0;
  }
  for (Index i = 0; i < padded_; i += kBundle) {
    starts_.push_back(starts_.back() + kBundle * round_up(i + kBundle, kRun));
  }
  bytes_.reset(allocate(starts_.back() + 2 * kAhead));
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
std::int8_t* SketchMatrix::run(Index i, Index j) const {
  return &bytes_[starts_[i / kBundle] + j * kBundle + i % kBundle * kRun];
}

// The rows of a bundle are read side by side, which keeps more of memory busy.
void SketchMatrix::round_bundle(const Dense& M, Index first, In inverse_roots, Floats scaled) {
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
    std::int32_t top = 0;  // positive floats are ordered as their bits are
    for (Index j = 0; j < width; ++j)
      top = std::max(top, std::bit_cast<std::int32_t>(std::abs(row[j])));
    const float inverse =
        1 / (units_[first + r] = std::max(std::bit_cast<float>(top), kLeastRowTop) / 127);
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
double SketchMatrix::normalise(In x, Floats u) const {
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
void SketchMatrix::sweep(Index first, const float* u, float* v) const {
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

void SketchMatrix::multiply(In x, Out y) const {
  const Index shards = std::min(shard_count(n_, kSketchShardRows), kMostSketchShards);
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

// As sweep(), for kGroup vectors whose entries lie side by side, over one band of columns.
template <int Width>
void SketchMatrix::sweep_many(Index first, Range band, const float* U, float* V) const {
  constexpr Index kRows = Width == 16 ? 8 : 4;  // as many as the registers hold
  alignas(64) float tile[kBundle * kBand];
  const std::int8_t *bytes = run(first, band.begin),
                    *next = bytes + starts_[first / kBundle + 1] - starts_[first / kBundle];
  for (Index k = 0; k < kBundle * band.size(); k += Width) {
    if (k % 64 == 0) __builtin_prefetch(next + k, 0, 2);
    store(tile + k, load_bytes<Width>(bytes + k));
  }
  for (Index top = first; top < first + kBundle; top += kRows) {
    for (Index lane = 0; lane < kGroup; lane += Width) {
      Pack<float, Width> dots[kRows] = {}, factors[kRows];
      for (Index r = 0; r < kRows; ++r) {
        factors[r] = units_[top + r] * load<Width, float>(U + (top + r) * kGroup + lane);
      }
      const auto add_column = [&](const float* entries, Index at) {
        const auto us = load<Width, float>(U + at);
        // Two sums, as one chain of additions would leave the multipliers waiting.
        Pack<float, Width> vs[2] = {load<Width, float>(V + at), entries[kRun] * factors[1]};
#pragma GCC unroll 8
        for (Index r = 0; r < kRows; ++r) {
          dots[r] += entries[r * kRun] * us;
          if (r != 1) vs[r % 2] += entries[r * kRun] * factors[r];
        }
        store(V + at, vs[0] + vs[1]);
      };
      for (Index j = 0; j < band.size(); j += kRun) {
        const float* entries = tile + j * kBundle + (top - first) * kRun;
        const Index at = (band.begin + j) * kGroup + lane;
#pragma GCC unroll 4
        for (Index k = 0; k < kRun; ++k) add_column(entries + k, at + k * kGroup);
      }
      for (Index r = 0; r < kRows; ++r) {
        float* out = V + (top + r) * kGroup + lane;
        store(out, load<Width, float>(out) + units_[top + r] * dots[r]);
      }
    }
  }
}

void SketchMatrix::multiply_many(Index count, In X, Out Y) const {
  const Index groups = (count + kGroup - 1) / kGroup, shards = shard_count(n_, kGroupShardRows),
              size = kGroup * padded_;
  const ScratchOf<float> U(groups * size), V(groups * shards * size);
  const Scratch factors(count);
  run_tasks(groups, [&](Index g) {
    const ScratchOf<float> rows(size);
    std::ranges::fill(rows, 0.0f);
    for (Index k = g * kGroup; k < std::min(count, (g + 1) * kGroup); ++k) {
      factors[k] = normalise(X.subspan(k * n_, n_), rows.subspan(k % kGroup * padded_, padded_));
    }
    for (Index at = 0; at < size; ++at)
      U[g * size + at] = rows[at % kGroup * padded_ + at / kGroup];
  });
  run_tasks(groups * shards, [&](Index task) {
    const Range rows = triangle_shard(padded_, shards, task % shards);
    const float* u = &U[task / shards * size];
    float* v = &V[task * size];
    std::fill_n(v, size, 0.0f);
    vectorised([&](auto lanes) {
      for (Index j = 0; j < rows.end; j += kBand) {
        for (Index i = std::max(j, rows.begin); i < rows.end; i += kBundle) {
          sweep_many<2 * lanes()>(i, {j, std::min(j + kBand, round_up(i + 1, kRun))}, u, v);
        }
      }
    });
  });
  run_tasks(groups, [&](Index g) {
    const Floats v = V.subspan(g * shards * size, shards * size);
    for (Index s = 1; s < shards; ++s) each(size, [=](Index at) { v[at] += v[s * size + at]; });
    for (Index k = g * kGroup; k < std::min(count, (g + 1) * kGroup); ++k) {
      for (Index j = 0; j < n_; ++j) {
        Y[k * n_ + j] =
            factors[k] * roots_[j] * v[j * kGroup + k % kGroup] + diagonal_[j] * X[k * n_ + j];
      }
    }
  });
}

}  // namespace psplit
