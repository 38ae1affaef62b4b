// Temporary arrays from a per-thread stack, which stops growing after the first iteration.
#pragma once

#include <cstddef>

#include "kernels/types.hpp"

namespace psplit {

namespace detail {
struct StackMark {
  std::size_t chunk, used;
};
void* push_scratch(std::size_t bytes, StackMark& mark);
void pop_scratch(StackMark mark);
}  // namespace detail

// Uninitialised, aligned to a cache line, and valid until the end of its scope.
template <class T>
class ScratchOf : public std::span<T> {
 public:
  explicit ScratchOf(Index count) {
    const auto n = static_cast<std::size_t>(count);
    std::span<T>::operator=({static_cast<T*>(detail::push_scratch(n * sizeof(T), mark_)), n});
  }
  ~ScratchOf() { detail::pop_scratch(mark_); }
  ScratchOf(const ScratchOf&) = delete;
  ScratchOf& operator=(const ScratchOf&) = delete;

  // For capture by value in a loop body.
  std::span<T> view() const { return *this; }

 private:
  detail::StackMark mark_{};
};

using Scratch = ScratchOf<double>;

// Gives back what a large problem left on this thread's stack.
void trim_scratch();

}  // namespace psplit
