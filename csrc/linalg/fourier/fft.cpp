#include "linalg/fourier/fft.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "kernels/scratch.hpp"

namespace psplit::fourier {
namespace {

// A butterfly costs its radix for each point. Beyond this, two longer transforms are cheaper.
constexpr Index kLargestRadix = 61;

// Times for each point, in units of 0.25 ns.
constexpr double kStageTime = 2.2, kRadixTime = 0.5, kChirpTime = 10;
constexpr double kCallTime = 40;  // of a whole transform, however short

// The first stage needs no twiddles, so the largest odd radix goes there.
Indices radices_of(Index n) {
  Indices radices;
  for (; n % 4 == 0; n /= 4) radices.push_back(4);
  for (Index p = 2; p * p <= n; ++p) {
    for (; n % p == 0; n /= p) radices.push_back(p);
  }
  if (n > 1) radices.push_back(n);
  std::ranges::reverse(radices);
  return radices;
}

bool needs_chirp(Index n) { return n > 1 && radices_of(n).front() > kLargestRadix; }

// Points q and radix - q share their cosines, and their sines but for the sign.
template <int Most, class P>
void odd_butterfly(Index radix, const Complex* roots, const P* in, P* out, Index span) {
  const Index half = radix / 2;
  P sums[Most / 2], differences[Most / 2], all = in[0];
  for (Index q = 0; q < half; ++q) {
    sums[q] = in[q + 1] + in[radix - 1 - q];
    differences[q] = in[q + 1] - in[radix - 1 - q];
    all = all + sums[q];
  }
  out[0] = all;
  for (Index k = 1; k <= half; ++k) {
    P even = in[0] + sums[0] * roots[k].re, odd = differences[0] * roots[k].im;
    for (Index q = 1, at = k; q < half; ++q) {
      at += at + k < radix ? k : k - radix;
      even = even + sums[q] * roots[at].re;
      odd = odd + differences[q] * roots[at].im;
    }
    out[k * span] = even.plus_i(odd);
    out[(radix - k) * span] = even.minus_i(odd);
  }
}

// R is the radix, or kLargestRadix for one that is known only now.
template <int R, class P, class Stage>
void merge_transforms(const Stage& stage, Index n, P* points) {
  const Index radix = R == kLargestRadix ? stage.radix : R, span = stage.span;
  const Complex *roots = stage.roots.data(), *twiddles = stage.twiddles.data();
  const auto butterfly = [&](P* at, const auto& input) {
    P a[R];
    a[0] = at[0];
#pragma GCC unroll 4
    for (Index q = 1; q < radix; ++q) a[q] = input(q);
    if constexpr (R == 2) {
      at[0] = a[0] + a[1];
      at[span] = a[0] - a[1];
    } else if constexpr (R == 4) {
      const P even = a[0] + a[2], odd = a[1] + a[3], near = a[0] - a[2], far = a[1] - a[3];
      at[0] = even + odd;
      at[span] = near.minus_i(far);
      at[2 * span] = even - odd;
      at[3 * span] = near.plus_i(far);
    } else {
      odd_butterfly<R>(radix, roots, a, at, span);
    }
  };
  for (P* block = points; block < points + n; block += radix * span) {
    butterfly(block, [&](Index q) { return P{block[q * span].re, block[q * span].im}; });
    for (Index j = 1; j < span; ++j) {
      const Complex* twiddle = twiddles + j * (radix - 1);
      butterfly(block + j, [&](Index q) { return block[j + q * span] * twiddle[q - 1]; });
    }
  }
}

}  // namespace

Complex root_of_unity(Index k, Index n) {
  k %= n;
  const double turns = static_cast<double>(2 * k > n ? k - n : k) / static_cast<double>(n);
  return {std::cos(2 * std::numbers::pi * turns), -std::sin(2 * std::numbers::pi * turns)};
}

Index fast_length(Index n) {
  Index best = 2 * n;
  for (Index fives = 1; fives < best; fives *= 5) {
    for (Index odd = fives; odd < best; odd *= 3) {
      Index candidate = odd;
      while (candidate < n) candidate *= 2;
      best = std::min(best, candidate);
    }
  }
  return best;
}

Fft::Fft(Index n) : n_(n) { needs_chirp(n) ? plan_chirp() : plan_stages(); }

double Fft::cost(Index n) {
  if (needs_chirp(n)) {
    const Index padded = fast_length(2 * n - 1);
    return 2 * cost(padded) + kChirpTime * static_cast<double>(padded);
  }
  double each = 0;
  for (const Index radix : radices_of(n)) {
    each += kStageTime + kRadixTime * static_cast<double>(radix % 2 ? 2 * radix : radix);
  }
  return kCallTime + each * static_cast<double>(n);
}

void Fft::plan_stages() {
  slot_ = {0};
  for (const Index radix : radices_of(n_)) {
    const Index span = length(slot_);
    Stage stage{radix, span};
    Indices slot(span * radix);
    for (Index q = 0; q < radix; ++q) stage.roots.push_back(root_of_unity(q, radix));
    for (Index j = 0; j < span; ++j) {
      for (Index q = 0; q < radix; ++q) {
        slot[j * radix + q] = q * span + slot_[j];
        if (q > 0) stage.twiddles.push_back(root_of_unity(j * q, span * radix));
      }
    }
    slot_ = std::move(slot);
    stages_.push_back(std::move(stage));
  }
}

// Since 2 j k = j^2 + k^2 - (k - j)^2, the transform is a chirp, a convolution and a chirp.
void Fft::plan_chirp() {
  padded_ = std::make_unique<Fft>(fast_length(2 * n_ - 1));
  const Index m = padded_->n_;
  slot_ = padded_->slot_;
  for (Index j = 0, squared = 0; j < n_; squared = (squared + 2 * j++ + 1) % (2 * n_)) {
    chirp_.push_back(root_of_unity(squared, 2 * n_));
  }
  chirp_spectrum_.resize(m);
  vectorised([&](auto lanes) {
    const ScratchOf<Points<lanes()>> points(m);
    for (auto& point : points) point = Points<lanes()>{};
    for (Index j = 1 - n_; j < n_; ++j) {
      auto& point = points[slot_[j < 0 ? j + m : j]];
      point.re[0] = chirp_[std::abs(j)].re / static_cast<double>(m);
      point.im[0] = -chirp_[std::abs(j)].im / static_cast<double>(m);
    }
    padded_->transform(points.data());
    for (Index k = 0; k < m; ++k) chirp_spectrum_[k] = {points[k].re[0], points[k].im[0]};
  });
}

void Fft::transform(void* memory) const {
  if (padded_) return transform_by_chirp(memory);
  vectorised([this, memory](auto lanes) {
    auto* points = static_cast<Points<lanes()>*>(memory);
    for (const Stage& stage : stages_) {
      stage.radix == 4   ? merge_transforms<4>(stage, n_, points)
      : stage.radix == 2 ? merge_transforms<2>(stage, n_, points)
      : stage.radix == 3 ? merge_transforms<3>(stage, n_, points)
      : stage.radix == 5 ? merge_transforms<5>(stage, n_, points)
                         : merge_transforms<kLargestRadix>(stage, n_, points);
    }
  });
}

void Fft::transform_by_chirp(void* memory) const {
  vectorised([this, memory](auto lanes) {
    const Index n = n_, m = padded_->n_, *slot = slot_.data();
    auto *points = static_cast<Points<lanes()>*>(memory), *product = points + m;
    for (Index j = 0; j < n; ++j) points[slot[j]] = points[slot[j]] * chirp_[j];
    for (Index j = n; j < m; ++j) points[slot[j]] = Points<lanes()>{};
    padded_->transform(points);
    for (Index k = 0; k < m; ++k) product[slot[k]] = (points[k] * chirp_spectrum_[k]).swapped();
    padded_->transform(product);
    for (Index k = 0; k < n; ++k) points[k] = product[k].swapped() * chirp_[k];
  });
}

}  // namespace psplit::fourier
