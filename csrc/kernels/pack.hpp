// Explicit vector registers, for the matrix kernels that the compiler will not find alone.
#pragma once

#include <cstring>
#include <type_traits>

namespace psplit {

template <class T, int Count>
struct PackOf {
  typedef T type __attribute__((vector_size(sizeof(T) * Count)));
};

template <class T, int Count>
using Pack = typename PackOf<T, Count>::type;

// Unaligned, and widened when T is float.
template <int Count, class To = double, class T>
[[gnu::always_inline]] inline Pack<To, Count> load(const T* from) {
  Pack<T, Count> pack;
  std::memcpy(&pack, from, sizeof pack);
  if constexpr (sizeof(T) == sizeof(To)) {
    return __builtin_convertvector(pack, Pack<To, Count>);
  } else {
    // Lane by lane: GCC splits a widening __builtin_convertvector into two halves.
    Pack<To, Count> wide;
#pragma GCC unroll 16
    for (int i = 0; i < Count; ++i) wide[i] = from[i];
    return wide;
  }
}

template <class T, class P>
[[gnu::always_inline]] inline void store(T* to, const P& pack) {
  std::memcpy(to, &pack, sizeof pack);
}

// Combines the lanes, by halves.
template <class P, class Combine>
[[gnu::always_inline]] inline auto reduce(const P& pack, Combine combine) {
  using T = std::remove_cvref_t<decltype(pack[0])>;
  constexpr int count = sizeof(P) / sizeof(T);
  if constexpr (count == 1) {
    return T{pack[0]};
  } else if constexpr (count == 2) {
    return combine(T{pack[0]}, T{pack[1]});
  } else {
    Pack<T, count / 2> halves[2];
    std::memcpy(halves, &pack, sizeof pack);
    return reduce(combine(halves[0], halves[1]), combine);
  }
}

struct Plus {
  [[gnu::always_inline]] auto operator()(const auto& a, const auto& b) const { return a + b; }
};
struct Greater {
  [[gnu::always_inline]] auto operator()(const auto& a, const auto& b) const {
    return a > b ? a : b;
  }
};

template <class P>
[[gnu::always_inline]] inline auto total(const P& pack) {
  return reduce(pack, Plus{});
}

}  // namespace psplit
