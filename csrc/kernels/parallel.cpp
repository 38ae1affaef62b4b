#include "kernels/parallel.hpp"

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <exception>

#include "kernels/fork.hpp"
#include "kernels/interrupt.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace psplit {
namespace {

// In entries. Between these, going back and forth starts each pass on what is still in the cache.
constexpr Index kFitsInCache = 1 << 16, kFarBeyondCache = 1 << 24;

thread_local int team_size = 1;
thread_local Census* census = nullptr;
std::atomic<void (*)(int)> limit_worker = nullptr;

void run_range(Range range, Schedule schedule, void (*call)(const void*, Index), const void* task) {
  for (Index k = 0; k < range.size(); ++k) {
    call(task, schedule == Schedule::reversed ? range.end - 1 - k : range.begin + k);
  }
}

#ifdef _OPENMP
// libgomp waits for ever in a forked child on workers that were not copied. Dismissing them
// before the fork lets both processes start new ones; failing that, the child runs serially.
thread_local bool workers_dismissed = true;
std::atomic<bool> pool_is_lost = false;

void before_fork() {
#if defined(__GNUC__) && !defined(__clang__)
  workers_dismissed = omp_pause_resource_all(omp_pause_soft) == 0;
#else
  // LLVM's runtime starts afresh in a child, unless this tells it not to, as scikit-learn does.
  workers_dismissed = !std::getenv("KMP_INIT_AT_FORK");
#endif
}
void in_child() { pool_is_lost = pool_is_lost || !workers_dismissed; }
[[maybe_unused]] const int fork_handlers = on_fork(before_fork, in_child);

// On a machine with other work, a region can wait a whole time slice for a thread that has no core.
// So the time that the team saves is kept as a balance, and a team in debt rests for a while.
// No result depends on who runs a task.
class Ledger {
 public:
  bool resting() const { return Clock::now() < rest_until_; }

  // `own` is the time that the calling thread spent on its share.
  void record(Clock::time_point began, Clock::duration own, int threads) {
    if (own > kLongShare) return;  // beside so much work a lost time slice matters little
    const Clock::time_point now = Clock::now();
    balance_ = std::min(balance_ + threads * own - (now - began), kCredit);
    if (balance_ > -kCredit) return;
    rest_until_ = now + kRest;
    balance_ = kProbation;
  }

 private:
  static constexpr Clock::duration kCredit = std::chrono::milliseconds(20);
  static constexpr Clock::duration kLongShare = kCredit / 10, kRest = 10 * kCredit;
  static constexpr Clock::duration kProbation = -kCredit * 9 / 10;  // the balance after a rest
  Clock::duration balance_{};
  Clock::time_point rest_until_{};
};
thread_local Ledger ledger;

void run_region(int threads, Index count, Schedule schedule, void (*call)(const void*, Index),
                const void* task) {
  std::atomic<Index> next = 0;
  std::atomic<bool> failed = false;
  std::exception_ptr failure;
  const auto began = Clock::now();
  Clock::duration own{};
#pragma omp parallel num_threads(threads)
  try {
    const Team alone(1);
    if (const auto limit = limit_worker.load(); limit && omp_get_thread_num() > 0) limit(1);
    const auto started = Clock::now();
    if (schedule == Schedule::dynamic) {
      for (Index k = next++; k < count && !failed; k = next++) call(task, k);
    } else {
      const Range mine = shard(count, omp_get_num_threads(), omp_get_thread_num());
      run_range(mine, schedule, call, task);
    }
    if (omp_get_thread_num() == 0) own = Clock::now() - started;
  } catch (...) {
    if (!failed.exchange(true)) failure = std::current_exception();
  }
  if (failure) std::rethrow_exception(failure);
  if (schedule != Schedule::concurrent) ledger.record(began, own, threads);
}
#endif

}  // namespace

Schedule schedule_for(Index entries) {
  if (entries < kFitsInCache) return Schedule::even;
  if (entries > kFarBeyondCache) return Schedule::dynamic;
  thread_local bool back = false;
  return (back = !back) ? Schedule::reversed : Schedule::even;
}

void limit_workers_by(void (*set_threads)(int)) { limit_worker = set_threads; }

Census::Census() { census = this; }
Census::~Census() { census = nullptr; }

bool Census::runs(Index tasks, const std::function<void(Index)>& task) {
  if (!census || team_size == 1 || tasks <= 1) return false;
  const Team alone(1);
  const auto began = Clock::now();
  for (Index k = 0; k < tasks; ++k) task(k);
  Entry& entry = census->by_tasks[tasks];
  entry.seconds += seconds_since(began);
  ++entry.regions;
  return true;
}

Team::Team(int threads) : outer_(team_size) { team_size = std::max(threads, 1); }
Team::~Team() { team_size = outer_; }

#ifdef _OPENMP
int Team::size() { return pool_is_lost ? 1 : team_size; }
bool has_openmp() { return true; }
int openmp_limit() { return omp_get_max_threads(); }
int bound_processors() {
  return omp_get_proc_bind() == omp_proc_bind_false ? 0 : omp_get_num_procs();
}
#else
int Team::size() { return 1; }
bool has_openmp() { return false; }
int openmp_limit() { return 1; }
int bound_processors() { return 0; }
#endif

void detail::run_on_team(Index count, Schedule schedule, void (*call)(const void*, Index),
                         const void* task) {
  // A step on a long vector is many such loops, and each takes milliseconds.
  if (count >= kMaxShards) poll_interrupt();
#ifdef _OPENMP
  const int threads = static_cast<int>(std::min<Index>(Team::size(), count));
  if (threads > 1 && Census::runs(count, [=](Index k) { call(task, k); })) return;
  if (threads > 1 && (schedule == Schedule::concurrent || !ledger.resting()))
    return run_region(threads, count, schedule, call, task);
#endif
  run_range({0, count}, schedule, call, task);
}

}  // namespace psplit
