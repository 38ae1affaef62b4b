#include "kernels/isa.hpp"

#include <cstdlib>
#include <string_view>

namespace psplit {
namespace {

Isa detect() {
#ifdef PSPLIT_X86_DISPATCH
  const char* setting = std::getenv("PSPLIT_ISA");
  const std::string_view cap = setting ? setting : "";
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  if (avx2 && cap != "baseline") return avx512 && cap != "avx2" ? Isa::avx512 : Isa::avx2;
#endif
  return Isa::baseline;
}

}  // namespace

const Isa kIsa = detect();

const char* isa_name() {
  return kIsa == Isa::avx512 ? "avx512" : kIsa == Isa::avx2 ? "avx2" : "baseline";
}

}  // namespace psplit
