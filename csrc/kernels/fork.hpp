// Handlers for fork(), on the systems that have it.
#pragma once

#ifndef _WIN32
#include <pthread.h>
#endif

namespace psplit {

inline int on_fork([[maybe_unused]] void (*before)(), [[maybe_unused]] void (*in_child)()) {
#ifdef _WIN32
  return 0;
#else
  return pthread_atfork(before, nullptr, in_child);
#endif
}

}  // namespace psplit
