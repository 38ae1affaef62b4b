#include "kernels/coarse.hpp"

#include <sys/mman.h>

#include "kernels/lapack.hpp"
#include "kernels/pack.hpp"
#include "kernels/shard_sums.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The rows of a bundle are interleaved in runs, so that a product reads one stream.
constexpr Index kBundle = 8, kRun = 16;

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }

// Faulting in small pages would take longer than filling them.
std::int8_t* allocate(Index bytes) {
  constexpr Index kHugePage = 1 << 21;
  const Index unit = bytes >= 4 * kHugePage ? kHugePage : 64;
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

Coarse::Coarse(const Dense& M)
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
  bytes_.reset(allocate(starts_.back()));
  const Index shards = triangle_shard_count(padded_);
  run_tasks(shards, [&](Index s) {
    const Range rows = triangle_shard(padded_, shards, s);
    const ScratchOf<float> scaled(padded_);
    M.visit([&](const auto* data) {
      vectorised([&](auto) {
        for (Index i = rows.begin; i < rows.end; ++i) {
          round_row(i, data + std::min(i, n_ - 1) * M.stride, inverse_roots, scaled);
        }
      });
    });
  });
}

// The bytes of row i from column j, which is a multiple of kRun.
const std::int8_t* Coarse::run(Index i, Index j) const {
  return &bytes_[starts_[i / kBundle] + j * kBundle + i % kBundle * kRun];
}

template <class T>
void Coarse::round_row(Index i, const T* row, In inverse_roots, Floats scaled) {
  const Index count = i < n_ ? i : 0, width = round_up(i + 1, kRun);
  const double own = inverse_roots[count];
  std::int32_t top = 0;  // positive floats are ordered as their bits are
  PSPLIT_INDEPENDENT
  for (Index j = 0; j < count; ++j) {
    scaled[j] = static_cast<float>(clip(row[j] * inverse_roots[j] * own, -1, 1));
    top = std::max(top, std::bit_cast<std::int32_t>(std::abs(scaled[j])));
  }
  std::fill(scaled.data() + count, scaled.data() + width, 0.0f);
  const float inverse = 1 / (units_[i] = std::max(std::bit_cast<float>(top), 1e-12f) / 127);
  auto* out = const_cast<std::int8_t*>(run(i, 0));
  for (Index j = 0; j < width; j += kRun) {
    // Adding this leaves the nearest integer in the low bits.
    const auto rounded = load<kRun, float>(&scaled[j]) * inverse + 0x1.8p23f;
    store(out + j * kBundle,
          __builtin_convertvector(std::bit_cast<Pack<std::int32_t, kRun>>(rounded),
                                  Pack<std::int8_t, kRun>));
  }
}

// u = roots * x, over a factor that keeps it in the range of float32. Returns the factor.
double Coarse::normalise(In x, Floats u) const {
  const In roots = roots_;
  const double top = largest(n_, [=](Index j) { return std::abs(roots[j] * x[j]); });
  const double inverse = top > 1e-300 ? 1 / top : 0;
  each(n_, [=](Index j) {
    const double entry = roots[j] * x[j] * inverse;
    u[j] = static_cast<float>(std::abs(entry) < 1e-12 ? 0 : entry);  // subnormals are slow
  });
  std::fill(u.begin() + n_, u.end(), 0.0f);
  return top;
}

// Each entry of one bundle counts once for its row and once for its column.
template <int Width>
void Coarse::sweep(Index first, const float* u, float* v) const {
  Pack<float, Width> dots[kBundle] = {};
  float factors[kBundle];
  for (Index r = 0; r < kBundle; ++r) factors[r] = units_[first + r] * u[first + r];
  const std::int8_t* bytes = run(first, 0);
  for (Index j = 0; j < first + kBundle; j += Width) {
    const auto us = load<Width, float>(u + j);
    auto vs = load<Width, float>(v + j);
    const std::int8_t* here = bytes + (j & -kRun) * kBundle + (j & (kRun - 1));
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

void Coarse::multiply(In x, Out y) const {
  const Index shards = std::min(shard_count(n_, 512), Index{32});
  const ScratchOf<float> u(padded_), partials(shards * padded_);
  const double factor = normalise(x, u);
  run_tasks(shards, [&](Index s) {
    const Range rows = triangle_shard(padded_, shards, s);
    float* v = &partials[s * padded_];
    std::fill_n(v, padded_, 0.0f);
    vectorised([&](auto lanes) {
      for (Index i = rows.begin; i < rows.end; i += kBundle) sweep<2 * lanes()>(i, u.data(), v);
    });
  });
  each_range(n_, n_ * shards / 4, [=, this, v = partials.view()](Range range) {
    for (Index s = 1; s < shards; ++s) {
      for (Index j = range.begin; j < range.end; ++j) v[j] += v[s * padded_ + j];
    }
    for (Index j = range.begin; j < range.end; ++j) {
      y[j] = factor * roots_[j] * v[j] + diagonal_[j] * x[j];
    }
  });
}

// A tile of the strict lower triangle, by rows.
void Coarse::widen(Range rows, Range columns, Floats tile) const {
  vectorised([&](auto lanes) {
    constexpr int kWidth = 2 * lanes();
    for (Index i = rows.begin; i < rows.end; ++i) {
      float* out = &tile[(i - rows.begin) * columns.size()];
      const Index stored = std::min(columns.end, round_up(i + 1, kRun)) - columns.begin;
      const std::int8_t* bytes = run(i, stored > 0 ? columns.begin : 0);
      const float unit = units_[i];
      for (Index j = 0; j < stored; j += kWidth) {
        store(out + j, unit * load_bytes<kWidth>(bytes + (j & -kRun) * kBundle + (j & (kRun - 1))));
      }
      std::fill(out + std::max<Index>(stored, 0), out + columns.size(), 0.0f);
    }
  });
}

// Each panel of outputs takes its rows of the triangle, and then its columns.
void Coarse::multiply_many(Index count, In X, Out Y) const {
  constexpr Index kPanel = 256, kDepth = 384;
  const ScratchOf<float> U(count * padded_);
  const Scratch factors(count);
  run_tasks(count, [&](Index k) {
    factors[k] = normalise(X.subspan(k * n_, n_), U.subspan(k * padded_, padded_));
  });
  const Index panels = (padded_ + kPanel - 1) / kPanel;
  const auto multiply_panel = [&](Index panel) {
    const Range out = shard(padded_, panels, panel, kRun);
    const ScratchOf<float> tile(out.size() * kDepth), V(out.size() * count);
    std::ranges::fill(V, 0.0f);
    for (const bool by_rows : {true, false}) {
      const Range inputs = by_rows ? Range{0, out.end} : Range{out.begin, padded_};
      for (Index first = inputs.begin; first < inputs.end; first += kDepth) {
        const Range in{first, std::min(inputs.end, first + kDepth)};
        by_rows ? widen(out, in, tile) : widen(in, out, tile);
        lapack::add_product(by_rows, out.size(), count, in.size(), tile.data(), &U[first], padded_,
                            V.data());
      }
    }
    for (Index k = 0; k < count; ++k) {
      for (Index j = out.begin; j < std::min(out.end, n_); ++j) {
        Y[k * n_ + j] = factors[k] * roots_[j] * V[k * out.size() + j - out.begin] +
                        diagonal_[j] * X[k * n_ + j];
      }
    }
  };
  run_tasks(panels, multiply_panel, Schedule::dynamic);
}

}  // namespace psplit
