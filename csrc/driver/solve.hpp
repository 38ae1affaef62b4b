// The driver: one solve by any method, an iteration at a time.
#pragma once

#include <exception>

#include "methods/method.hpp"
#include "stopping/certificates.hpp"
#include "stopping/verdict.hpp"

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
  double time = 0;
  // A row per iteration: time, objective, primal, dual, forward_evals, gamma, each block's step.
  Vec history;
};

inline constexpr Index kHistoryColumns = 6;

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
        const Observer& observer, Keepsakes* keepsakes = nullptr);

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
  bool worth_a_look(const Progress& progress) const;
  void look(const Progress& progress);
  void watch_for_trouble(double error);
  bool observe(const Progress& progress);
  void check_convexity(Index products) const;
  void assess();
  void end(Status status);

  const Problem& problem_;
  const Settings& settings_;
  const Observer& observer_;
  const Clock::time_point began_ = Clock::now();
  Context context_;
  StoppingTest test_;
  CertificateSearch certificates_;
  std::unique_ptr<Method> method_;
  Point point_;
  Verdict verdict_;
  Outcome outcome_;

  double target_;            // the method's residual at which to look next
  double bonus_until_ = -1;  // the work up to which a solved problem is refined further
  double best_error_ = kInf, halved_error_ = kInf, watching_time_ = 0;
  Index k_ = 0, assessed_at_ = -1, next_checkpoint_, earliest_look_ = 0, futile_looks_ = 0;
  Index best_at_ = 0, halved_at_ = 0, examined_at_ = 0, next_notice_ = 1;
  bool ended_ = false;
};

}  // namespace psplit
