// The way LAPACK asks for memory.
#pragma once

#include "kernels/scratch.hpp"

namespace psplit::lapack {

// Runs routine(work, size, info) once to ask for the size and once in earnest.
template <class Routine>
bool with_workspace(const Routine& routine) {
  double wanted = 0;
  Index info = 0;
  routine(&wanted, Index{-1}, &info);
  const Scratch work(static_cast<Index>(wanted) + 1);
  routine(work.data(), length(work), &info);
  return info == 0;
}

}  // namespace psplit::lapack
