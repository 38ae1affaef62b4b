#include "kernels/pages.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace psplit {

std::unique_ptr<void, FreePages> detail::allocate_pages(Index bytes) {
  constexpr Index kHugePage = 1 << 21;
  constexpr Index kHugeFrom = 4 * kHugePage;  // so that rounding up wastes little
  const Index unit = bytes >= kHugeFrom ? kHugePage : 64;
  const auto alignment = static_cast<std::align_val_t>(unit);
  void* memory = ::operator new((bytes / unit + 1) * unit, alignment);
#ifdef MADV_HUGEPAGE
  if (unit == kHugePage) madvise(memory, bytes / unit * unit, MADV_HUGEPAGE);
#endif
  return {memory, {alignment}};
}

}  // namespace psplit
