// The derivatives of the solutions of a stack, on one team of threads.
#pragma once

#include "derivatives/linearisation.hpp"
#include "problem/stack.hpp"

namespace psplit {

// Arrays with a row for each problem: one of the length of x, and one for each term.
struct PerProblem {
  Out x;
  std::vector<Out> terms;  // any may be empty
};

class Derivatives {
 public:
  // The arguments must outlive it. The solutions are finished in place when they are first used.
  Derivatives(const Stack& stack, PerProblem solutions)
      : stack_(stack), solutions_(std::move(solutions)), is_finished_(stack.count) {}

  // The first term that has no derivative, or -1.
  Index find_obstacle() const;

  // `settings` are for any solve that finishing needs.
  void finish(const Settings& settings) { solve(settings, {}, false, {}); }
  // As Linearisation::solve, with the load and the shifts given. A failure leaves NaN.
  void solve(const Settings& settings, const PerProblem& given, bool transposed,
             const PerProblem& found);

 private:
  struct Worker {
    Problem problem;
    Linearisation linearisation;
    Index number = -1;  // of the problem that it has read
  };

  void read(Index k, const Settings& settings, Worker& worker);

  const Stack& stack_;
  PerProblem solutions_;
  std::vector<char> is_finished_;
  Worker only_;  // keeps its factor, if there is just one problem
  Memo memo_;
};

}  // namespace psplit
