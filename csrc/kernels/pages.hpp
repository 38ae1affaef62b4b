// Memory for a large copy that is about to be filled.
#pragma once

#include <memory>
#include <new>

#include "kernels/types.hpp"

namespace psplit {

struct FreePages {
  std::align_val_t alignment;
  void operator()(void* memory) const { ::operator delete(memory, alignment); }
};

template <class T>
using Pages = std::unique_ptr<T[], FreePages>;

namespace detail {
std::unique_ptr<void, FreePages> allocate_pages(Index bytes);
}

// Starts on a cache line. Faulting in small pages would take longer than filling them.
template <class T>
Pages<T> allocate_pages(Index count) {
  auto memory = detail::allocate_pages(count * Index{sizeof(T)});
  return {static_cast<T*>(memory.release()), memory.get_deleter()};
}

}  // namespace psplit
