// The driver: one solve by any method, an iteration at a time.
#pragma once

#include <exception>

#include "driver/diagnosis.hpp"
#include "driver/referee.hpp"
#include "kernels/interrupt.hpp"

namespace psplit {

struct Outcome {
  Status status = Status::numerical_error;
  std::string reason;  // may hold "{}" for the names of the culprits
  Indices culprits;
  std::exception_ptr error;  // what user code raised, in a batch
  std::set<std::string_view> used;
  std::vector<std::pair<std::string_view, Index>> ran;  // each iteration by name, and its count
  Vec x;
  std::vector<Vec> duals;
  State state;
  Verdict verdict;
  Index iterations = 0, forward_evals = 0;
  double tol = 0, time = 0;
  // A row per iteration: time, objective, primal, dual, forward_evals, gamma, each block's step.
  Vec history;
};

struct Snapshot {
  Index iteration, forward_evals;
  In x;
  double primal, dual, time;
};

struct Observer {
  std::function<bool(const Snapshot&)> notify;  // true stops the solve
  bool every_iteration = false;                 // or else about ten times a decade
};

class Solve {
 public:
  Solve(const Problem& problem, const Start& start, const Settings& settings,
        const Observer& observer);

  // One iteration; false once the solve has ended.
  bool advance();
  Method::Request upcoming();
  Outcome finish();

  Outcome run() {
    while (advance()) {
    }
    return finish();
  }

 private:
  template <class Body>
  void guarded(const Body& body);
  void iterate();
  void count_iteration();
  void look(const Progress& progress);
  void examine(Index iterations, double work);
  bool observe(const Progress& progress);
  void check_convexity(Index products) const;
  bool out_of_time() const;
  void end(Status status);
  void take_gradients_at_x();

  const Problem& problem_;
  const Settings& settings_;
  const Observer& observer_;
  const Clock::time_point began_ = Clock::now();
  Context context_;
  const Scales scales_;
  Referee referee_;
  std::optional<Diagnosis> diagnosis_;
  std::unique_ptr<Method> method_;
  Outcome outcome_;

  double watching_time_ = 0;
  Index k_ = 0, examined_at_ = 0, next_notice_ = 1;
  bool ended_ = false;
};

}  // namespace psplit
