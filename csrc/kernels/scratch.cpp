#include "kernels/scratch.hpp"

#include <algorithm>
#include <memory>

#ifdef PSPLIT_SANITIZE
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes) (static_cast<void>(start), static_cast<void>(bytes))
#define ASAN_UNPOISON_MEMORY_REGION ASAN_POISON_MEMORY_REGION
#endif

namespace psplit {
namespace {

constexpr std::size_t kLine = 64;
constexpr std::size_t kSmallestChunk = 1 << 18;

constexpr std::size_t kLargestKeptChunk = 4 * kSmallestChunk;  // an idle thread holds little memory

// A chunk for a large array has room for more, so that arrays of other sizes reuse the same pages.
// Those that are never touched cost nothing.
constexpr std::size_t kSpareArrays = 15, kLargestSpare = 1 << 26;

struct Chunk {
  std::unique_ptr<std::byte[]> memory;
  std::size_t capacity;
};

struct Stack {
  std::vector<Chunk> chunks;  // never moved or resized while a part of one is in use
  detail::StackMark top{0, 0};
};

thread_local Stack stack;

Chunk chunk_for(std::size_t bytes) {
  const std::size_t roomy = bytes <= kSmallestChunk
                                ? kSmallestChunk
                                : bytes + kSpareArrays * std::min(bytes, kLargestSpare);
  if (std::byte* memory = new (std::nothrow) std::byte[roomy + kLine])
    return {std::unique_ptr<std::byte[]>(memory), roomy};
  return {std::unique_ptr<std::byte[]>(new std::byte[bytes + kLine]), bytes};
}

}  // namespace

void* detail::push_scratch(std::size_t wanted, StackMark& mark) {
  auto& [chunks, top] = stack;
  // The spare line shows overruns to a sanitizer, and staggers arrays among the cache's sets.
  const std::size_t bytes = (wanted + 2 * kLine - 1) / kLine * kLine;
  if (bytes < wanted) throw std::bad_alloc();
  StackMark at = mark = top;
  while (at.chunk < chunks.size() && at.used + bytes > chunks[at.chunk].capacity) {
    at = {at.chunk + 1, 0};
  }
  if (at.chunk == chunks.size()) chunks.push_back(chunk_for(bytes));
  top = {at.chunk, at.used + bytes};
  std::byte* start = chunks[at.chunk].memory.get();
  start += (kLine - reinterpret_cast<std::uintptr_t>(start) % kLine) % kLine + at.used;
  ASAN_POISON_MEMORY_REGION(start, bytes);
  ASAN_UNPOISON_MEMORY_REGION(start, wanted);
#ifdef PSPLIT_SANITIZE
  std::fill_n(start, wanted, std::byte{0xff});  // NaN shows a read before a write
#endif
  return start;
}

void detail::pop_scratch(StackMark mark) { stack.top = mark; }

void trim_scratch() {
  auto& [chunks, top] = stack;
  if (top.chunk != 0 || top.used != 0) return;
  std::erase_if(chunks, [](const Chunk& chunk) { return chunk.capacity > kLargestKeptChunk; });
}

}  // namespace psplit
