// Sharding. Work is cut by its size alone and partial sums are added in shard order, so neither
// scheduling nor the thread count can change a result.
#pragma once

#include <algorithm>
#include <bit>
#include <functional>
#include <map>

#include "kernels/types.hpp"

namespace psplit {

inline constexpr Index kMaxShards = 64;

struct Range {
  Index begin, end;
  Index size() const { return end - begin; }
};

// A power of two, so that shards divide evenly among the usual thread counts.
inline Index shard_count(Index work, Index grain) {
  const Index count = std::clamp<Index>(work / grain, 1, kMaxShards);
  return static_cast<Index>(std::bit_floor(static_cast<std::uint64_t>(count)));
}

// Shard `index` of `count` over [0, n), cut at multiples of `align`.
inline Range shard(Index n, Index count, Index index, Index align = 1) {
  const Index units = (n + align - 1) / align;
  const auto edge = [&](Index k) { return std::min(n, units * k / count * align); };
  return {edge(index), edge(index + 1)};
}

// Sets how many threads the kernels called from this thread may use, for one scope.
class Team {
 public:
  explicit Team(int threads);
  ~Team();
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  static int size();

 private:
  int outer_;
};

// While it lives, this thread runs every task itself, and times them by how many threads could have
// shared them. That projects a solve onto more cores than the machine has.
class Census {
 public:
  struct Entry {
    double seconds = 0;
    Index regions = 0;
  };

  Census();
  ~Census();
  Census(const Census&) = delete;
  Census& operator=(const Census&) = delete;

  // False, with nothing run, if this thread takes no census.
  static bool runs(Index tasks, const std::function<void(Index)>& task);

  std::map<Index, Entry> by_tasks;
};

bool has_openmp();

// What OMP_NUM_THREADS or threadpoolctl has allowed this thread.
int openmp_limit();

// The processors that OpenMP may use if it binds threads, which pins the first to one; else zero.
int bound_processors();

// For a BLAS whose limit is one for each thread: workers call this with 1.
void limit_workers_by(void (*set_threads)(int));

// `even` keeps a task on the same thread from call to call, and so in the same cache.
// `reversed` is the same, last task first. On a busy machine these and `dynamic` may run on the
// calling thread alone; `concurrent` is `even` for long tasks, which always get their threads.
enum class Schedule { even, reversed, dynamic, concurrent };

// For a pass over a matrix of so many entries. One that just overflows the cache is read back and
// forth, starting from the part that is still there; a far larger one goes to whoever is free.
Schedule schedule_for(Index entries);

namespace detail {
void run_on_team(Index count, Schedule, void (*call)(const void*, Index), const void* task);
}

// Runs task(0) .. task(count - 1) on the team. Tasks see a team of one. The first exception
// thrown reaches the caller once all have ended.
template <class Task>
void run_tasks(Index count, const Task& task, Schedule schedule = Schedule::even) {
  if (count == 1) return task(Index{0});
  const auto call = [](const void* erased, Index k) { (*static_cast<const Task*>(erased))(k); };
  detail::run_on_team(count, schedule, call, &task);
}

}  // namespace psplit
