// Many solves on one team of threads. How the work is cut depends on the problems alone, so the
// answers do not depend on the number of threads or on timing.
#pragma once

#include <condition_variable>
#include <mutex>

#include "solver/solve.hpp"

namespace psplit {

// Thrown to abandon a whole batch; any other exception costs only its own problem.
struct Abort {
  std::exception_ptr cause;
};

struct Job {
  const Problem* problem;
  Start start;
  Observer observer;
  std::optional<Outcome> outcome;  // set once finished
};

class Batch {
 public:
  Batch(std::vector<Job>& jobs, const Settings& settings) : jobs_(jobs), settings_(settings) {}

  void solve_independently();

  // Each problem starts from the last answer before it.
  void solve_as_path();

  Index finished() const { return finished_; }

 private:
  void solve_one(Job& job, const Start& start, Keepsakes* keepsakes);
  void solve_together(std::span<const Index> members);
  void share_out(Index count, const std::function<void(Index)>& task);
  void fail(Job& job);

  std::vector<Job>& jobs_;
  const Settings& settings_;
  std::atomic<Index> finished_ = 0;
};

}  // namespace psplit
