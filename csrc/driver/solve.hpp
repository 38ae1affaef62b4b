// The driver: one solve by any method, an iteration at a time.
#pragma once

#include <exception>

#include "driver/certificate_search.hpp"
#include "driver/check_schedule.hpp"
#include "driver/goal.hpp"
#include "kernels/interrupt.hpp"
#include "methods/plateau.hpp"
#include "problem/smooth_part.hpp"
#include "stopping/trail.hpp"

namespace psplit {

class Presolved;

inline constexpr Index kHistoryColumns = 6;  // before the steps of the blocks

struct Outcome {
  Status status = Status::numerical_error;
  std::string reason;  // may hold "{}" for the names of the culprits
  Indices culprits;
  std::exception_ptr error;  // what user code raised, in a batch
  std::set<std::string_view> used;
  std::string presolve;  // what that made of the problem, if anything
  std::vector<std::pair<std::string_view, Index>> ran;  // each iteration by name, and its count
  std::string_view method;                              // the one that took the last step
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
  // The arguments must outlive it.
  Solve(const Problem& problem, const Start& start, const Settings& settings,
        const Observer& observer, Workspace& workspace);

  // One iteration; false once the solve has ended.
  bool advance();
  // The next forward evaluation, if the method can make it together with other solves'.
  SmoothPart::Request next_evaluation();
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
  void check();
  void judge_point(Evidence evidence);
  double effort_to_search(bool has_failed) const;
  void search(double effort);
  bool observe();
  void check_convexity(Index products) const;
  bool out_of_time(double overrun = 0) const;
  void end(Status status);
  Outcome solve_other(const Problem& other, const Start& start, Settings settings,
                      Workspace& workspace, const std::function<Vec(In)>& restore = {}) const;
  void solve_instead(const Problem& other, const Start& start, bool may_balance = false);
  bool solve_presolved();
  void judge_restored(const Presolved& presolved, Outcome& inner);
  bool solve_with_differences();
  bool solve_balanced(In x);
  void solve_cold();
  void offer_unchecked_point();
  void take_gradients_at_x();
  void take_certificate();

  const Problem& problem_;
  const Start& start_;
  const Settings& settings_;
  const Observer& observer_;
  const Clock::time_point began_ = Clock::now();
  Context context_;
  std::optional<Scales> scales_;
  Incumbent incumbent_;
  Goal goal_;
  CheckSchedule schedule_;
  std::optional<CertificateSearch> search_;
  std::optional<Start> cold_start_;  // in place of the origin
  MethodPtr method_;
  Outcome outcome_;
  std::optional<Outcome> instead_;  // of a problem that has stood in for this one

  Progress progress_;           // of the last step
  std::optional<Point> point_;  // of the last check, as is the verdict
  Verdict verdict_;
  Trail trail_;
  Plateau gains_, halvings_;  // of the residuals that checks have found

  double searched_size_ = 0;  // of x, at the last look for a ray
  double step_work_ = 0, watching_time_ = 0;
  Index k_ = 0, checked_at_ = -1, next_notice_ = 1;
  std::vector<Vec> farkas_;  // of the culprits, if a breakdown came with it
  bool is_cheap_ = true, ended_ = false, has_probed_ = false, has_overflowed_ = false;
  bool has_been_stuck_ = false;
};

}  // namespace psplit
