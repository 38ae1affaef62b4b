// A square tile of bytes, and its transpose, times a group of vectors whose entries lie side by
// side.
#pragma once

#include <cstdint>

#include "kernels/isa.hpp"
#include "kernels/pack.hpp"
#include "kernels/types.hpp"

namespace psplit::tiles {

inline constexpr Index kSide = 64, kGroup = 16;  // a tile and its vectors stay in the first cache
inline constexpr Index kRun = 16;                // bytes of a row that are set at once

// The arithmetic for registers of so many words. A word holds kDepth entries of a vector, each of
// at most kTop.
template <int Width>
struct Words {
  using Word = float;
  static constexpr Index kDepth = 1;
  static constexpr float kTop = 1;

  static Word of(const float* entries, float factor) { return factor * entries[0]; }
  static void add(Pack<Word, Width>& sum, Word entry, const Word* words) {
    sum += entry * load<Width, Word>(words);
  }
};

#ifdef PSPLIT_X86_DISPATCH
// AVX2 multiplies pairs of 16-bit integers as fast as single floats. With AVX-512, adding them up
// would take the multipliers' own ports.
template <>
struct Words<8> {
  using Word = std::int32_t;
  static constexpr Index kDepth = 2;
  static constexpr float kTop = 32'000;

  static Word of(const float* entries, float factor) {
    const auto rounded = [=](Index k) {
      return std::bit_cast<Word>(factor * entries[k] + 0x1.8p23f);
    };
    return (rounded(0) & 0xffff) | rounded(1) << 16;
  }
  [[gnu::target("avx2")]] static void add(Pack<Word, 8>& sum, Word entry, const Word* words) {
    using Halves = Pack<std::int16_t, 16>;
    Halves own;
    std::memcpy(&own, words, sizeof own);
    sum += __builtin_ia32_pmaddwd256(reinterpret_cast<Halves>(Pack<Word, 8>{} + entry), own);
  }
};
#endif

template <int Width>
class Tile {
 public:
  using Word = typename Words<Width>::Word;
  static constexpr Index kDepth = Words<Width>::kDepth;

  // Sets a run of row i, which is even, and of the next row, whose bytes follow.
  void set_runs(Index i, Index j, const std::int8_t* bytes) {
    for (Index k = 0; k < kRun; k += Width) {
      const auto upper = load<Width, std::int32_t>(bytes + k),
                 lower = load<Width, std::int32_t>(bytes + kRun + k);
      if constexpr (kDepth == 1) {
        store(&rows_[i * kSide + j + k], __builtin_convertvector(upper, Pack<float, Width>));
        store(&rows_[(i + 1) * kSide + j + k], __builtin_convertvector(lower, Pack<float, Width>));
      } else {
        store(&columns_[i / 2 * kSide + j + k], (upper & 0xffff) | lower << 16);
      }
    }
    for (Index r = 0; kDepth == 2 && r < 2; ++r)
      store(&rows_[((i + r) * kSide + j) / 2], load<kRun, std::int16_t>(bytes + r * kRun));
  }

  // sums[i] += units[i] (tile vectors)[i]
  void add_product(const Word* vectors, const float* units, float* sums) const {
    add_lines<kSide / kDepth, 1>(rows_, vectors, sums, [=](Index i, Index) { return units[i]; });
  }

  // sums += tile' vectors, with a factor for each vector.
  void add_transposed(const Word* vectors, const float* factors, float* sums) const {
    add_lines<1, kSide>(kDepth == 1 ? rows_ : columns_, vectors, sums,
                        [=](Index, Index lane) { return load<Width, float>(factors + lane); });
  }

 private:
  template <Index Across, Index Along, class Factor>
  static void add_lines(const Word* tile, const Word* vectors, float* sums, const Factor& factor) {
    constexpr Index kPacks = kGroup / Width, kLines = 8 / kPacks;  // eight sums at a time
    for (Index top = 0; top < kSide; top += kLines) {
      Pack<Word, Width> dots[8] = {};
#pragma GCC unroll 2
      for (Index k = 0; k < kSide / kDepth; ++k) {
#pragma GCC unroll 8
        for (Index d = 0; d < 8; ++d)
          Words<Width>::add(dots[d], tile[(top + d / kPacks) * Across + k * Along],
                            vectors + k * kGroup + d % kPacks * Width);
      }
#pragma GCC unroll 8
      for (Index d = 0; d < 8; ++d) {
        float* out = sums + top * kGroup + d * Width;
        store(out,
              load<Width, float>(out) + factor(top + d / kPacks, d % kPacks * Width) *
                                            __builtin_convertvector(dots[d], Pack<float, Width>));
      }
    }
  }

  // Words that run along the rows, and if that is another thing, down the columns.
  alignas(64) Word rows_[kSide * kSide / kDepth],
      columns_[kDepth == 1 ? 1 : kSide * kSide / kDepth];
};

}  // namespace psplit::tiles
