// Memory for a large copy that is about to be filled.
#pragma once

#include <cstdlib>
#include <memory>

#include "kernels/types.hpp"

namespace psplit {

template <class T>
using Pages = std::unique_ptr<T[], decltype(&std::free)>;

namespace detail {
void* allocate_pages(Index bytes);
}

// Starts on a cache line. Faulting in small pages would take longer than filling them.
template <class T>
Pages<T> allocate_pages(Index count) {
  return {static_cast<T*>(detail::allocate_pages(count * Index{sizeof(T)})), std::free};
}

}  // namespace psplit
