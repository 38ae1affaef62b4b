// Many solves on one team of threads. How the work is cut depends on the problems alone, so the
// answers do not depend on the number of threads or on timing.
#pragma once

#include <deque>
#include <mutex>

#include "driver/solve.hpp"
#include "kernels/memo.hpp"

namespace psplit {

// Thrown to abandon a whole batch; any other exception costs only its own problem.
struct Abort {
  std::exception_ptr cause;
};

// Any exception but an Abort becomes the outcome's error.
Outcome solve_guarded(const Problem& problem, const Start& start, const Settings& settings,
                      const Observer& observer, Memo& memo, Workspace* workspace = nullptr);

struct Job {
  std::shared_ptr<const Problem> problem;
  Start start;
  Observer observer;
  std::optional<Outcome> outcome;  // set once finished
};

// Appends at most so many further jobs; fewer only if there are no more.
using Supply = std::function<void(Index most, std::vector<Job>& jobs)>;

// The calling thread takes the jobs from the supply, while the others already solve.
class Batch {
 public:
  Batch(Supply supply, const Settings& settings, std::atomic<Index>& finished)
      : supply_(std::move(supply)), settings_(settings), finished_(finished) {}

  // Whether the problem is best solved by one thread, and by itself.
  static bool is_light(const Problem& problem);

  void solve_independently();

  // In segments, within which each problem starts from a guess based on the answers before it.
  void solve_as_path();

  std::deque<Job>& jobs() { return jobs_; }

 private:
  bool receive(Index most);
  Job& job(Index k);
  void solve_one(Job& job, const Start& start, Workspace* workspace = nullptr);
  void solve_sharing();
  void solve_together(std::span<const Index> members);
  void solve_dearest_first();
  void solve_segment(Index begin, Index end);
  void fail(Job& job);

  Supply supply_;
  const Settings& settings_;
  Memo memo_;
  std::deque<Job> jobs_;
  std::mutex mutex_;  // guards the deque, not the jobs
  std::atomic<Index>& finished_;
};

}  // namespace psplit
