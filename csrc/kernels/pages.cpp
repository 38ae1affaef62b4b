#include "kernels/pages.hpp"

#include <sys/mman.h>

namespace psplit {

void* detail::allocate_pages(Index bytes) {
  constexpr Index kHugePage = 1 << 21;
  constexpr Index kHugeFrom = 4 * kHugePage;  // so that rounding up wastes little
  const Index unit = bytes >= kHugeFrom ? kHugePage : 64;
  void* memory = std::aligned_alloc(unit, (bytes / unit + 1) * unit);
  if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (unit == kHugePage) madvise(memory, bytes / unit * unit, MADV_HUGEPAGE);
#endif
  return memory;
}

}  // namespace psplit
