// Run-time choice of instruction set: one source, compiled once for each.
#pragma once

#include <type_traits>

#if defined(__x86_64__) && defined(__GNUC__) && !defined(PSPLIT_NO_SIMD)
#define PSPLIT_X86_DISPATCH 1
#endif

// Iterations of the next loop touch distinct elements.
#if defined(__clang__)
#define PSPLIT_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define PSPLIT_INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace psplit {

enum class Isa { baseline, avx2, avx512 };

// The best that the processor has, capped by the environment variable PSPLIT_ISA.
extern const Isa kIsa;
const char* isa_name();

// For one scope, numbers below 1e-308 count as zero. Products of the tails of a Gaussian kernel
// land there, and take some x86 processors a hundred times as long.
class WithoutSubnormals {
#ifdef __SSE2__
 public:
  WithoutSubnormals() { __builtin_ia32_ldmxcsr(outer_ | kFlushResults | kFlushOperands); }
  ~WithoutSubnormals() { __builtin_ia32_ldmxcsr(outer_); }

 private:
  static constexpr unsigned kFlushResults = 0x8000, kFlushOperands = 0x40;
  unsigned outer_ = __builtin_ia32_stmxcsr();
#endif
};

// How many doubles a register holds.
template <int Count>
using Lanes = std::integral_constant<int, Count>;

namespace detail {
#ifdef PSPLIT_X86_DISPATCH
template <class Body>
[[gnu::target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma"),
  gnu::flatten]] auto on_avx512(Body body) {
  return body(Lanes<8>{});
}
template <class Body>
[[gnu::target("avx2,fma"), gnu::flatten]] auto on_avx2(Body body) {
  return body(Lanes<4>{});
}
#endif
template <class Body>
[[gnu::flatten, gnu::noinline]] auto on_baseline(Body body) {
  return body(Lanes<2>{});
}
}  // namespace detail

// Runs body(lanes), and all that it calls inline, compiled for the chosen instruction set.
template <class Body>
auto vectorised(const Body& body) {
#ifdef PSPLIT_X86_DISPATCH
  if (kIsa == Isa::avx512) return detail::on_avx512(body);
  if (kIsa == Isa::avx2) return detail::on_avx2(body);
#endif
  return detail::on_baseline(body);
}

}  // namespace psplit
